//! The times at which a policy's answer can change.
//!
//! Most policies only compare `context.request.time` with constants. Those constants cut the time into
//! intervals, and within one interval each comparison has one result. So a decision can be cached under the
//! interval. These shapes are understood, with any of the six comparisons and in either order:
//!
//! | The time | is compared with | so the result can change |
//! |---|---|---|
//! | `time` or `time.offset(duration("…"))` | `datetime("…")` | at one instant |
//! | the same, and then `.toTime()` | `duration("…")` | at one time of each day, and at midnight |
//!
//! Any other use of the time is no [`TimeTest`], and its decisions are not cached. Cedar reads each constant,
//! so that no second parser can disagree with it. All values are in milliseconds, as Cedar's are.

use std::sync::LazyLock;

use cedar_policy::{
    Context, Entities, EntityUid, EvalResult, Expression, Request, RestrictedExpression, eval_expression,
    pst::{BinaryOp, Expr, Literal, UnaryOp, Var},
};

use super::{boundaries::Boundaries, selector::variable_path, tree::sides_of_comparison};

const DAY: i64 = 24 * 60 * 60 * 1000;

/// A comparison of the time with a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TimeTest {
    /// What is added to the time first. It is small, so that the sum cannot overflow and fail.
    offset: i32,
    constant: Constant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Constant {
    Instant(i64),
    TimeOfDay(i64),
}

/// Where some tests change their results.
#[derive(Default)]
pub(crate) struct TimeBoundaries {
    instants: Boundaries,
    times_of_day: Boundaries,
}

impl TimeTest {
    /// The test that this expression is, if it has one of the shapes above.
    pub(super) fn of(expression: &Expr) -> Option<Self> {
        let (left, right) = sides_of_comparison(expression)?;
        Self::of_sides(left, right).or_else(|| Self::of_sides(right, left))
    }

    fn of_sides(time: &Expr, constant: &Expr) -> Option<Self> {
        if let Expr::UnaryOp { op: UnaryOp::ToTime, expr: time } = time {
            return Some(Self {
                offset: offset_of(time)?,
                constant: Constant::TimeOfDay(duration(constant)?),
            });
        }
        Some(Self { offset: offset_of(time)?, constant: Constant::Instant(datetime(constant)?) })
    }
}

impl TimeBoundaries {
    pub(crate) fn add(&mut self, test: TimeTest) {
        let offset = i64::from(test.offset);
        match test.constant {
            Constant::Instant(constant) => self.instants.add_comparison(constant.saturating_sub(offset)),
            Constant::TimeOfDay(constant) => {
                // A constant outside the day is on the same side of every time, and its boundaries do no harm.
                self.times_of_day.add_comparison((constant.rem_euclid(DAY) - offset).rem_euclid(DAY));
                self.times_of_day.add((-offset).rem_euclid(DAY));
            }
        }
    }

    /// Two times for which this is the same give each test the same result.
    pub(crate) fn interval_of(&self, time: i64) -> [usize; 2] {
        [self.instants.interval_of(time), self.times_of_day.interval_of(time.rem_euclid(DAY))]
    }
}

/// What the expression adds to the request's time, if it does no more than that.
fn offset_of(expression: &Expr) -> Option<i32> {
    let is_time = |expression| {
        variable_path(expression)
            .is_some_and(|(from, path)| *from == Var::Context && path == ["request", "time"])
    };
    match expression {
        Expr::BinaryOp { op: BinaryOp::Offset, left, right } if is_time(left) => {
            duration(right)?.try_into().ok()
        }
        _ => is_time(expression).then_some(0),
    }
}

fn datetime(expression: &Expr) -> Option<i64> {
    static READER: LazyLock<Option<Expression>> = LazyLock::new(|| {
        r#"datetime(context.text).durationSince(datetime("1970-01-01")).toMilliseconds()"#.parse().ok()
    });
    evaluate(READER.as_ref()?, argument_of(UnaryOp::Datetime, expression)?)
}

fn duration(expression: &Expr) -> Option<i64> {
    static READER: LazyLock<Option<Expression>> =
        LazyLock::new(|| "duration(context.text).toMilliseconds()".parse().ok());
    evaluate(READER.as_ref()?, argument_of(UnaryOp::Duration, expression)?)
}

/// The text in `constructor("…")`.
fn argument_of(constructor: UnaryOp, expression: &Expr) -> Option<&str> {
    let Expr::UnaryOp { op, expr } = expression else { return None };
    let Expr::Literal(Literal::String(text)) = &**expr else { return None };
    (*op == constructor).then_some(text)
}

/// The number that `reader` makes of `context.text`.
fn evaluate(reader: &Expression, text: &str) -> Option<i64> {
    static NOBODY: LazyLock<Option<EntityUid>> = LazyLock::new(|| r#"Nobody::"""#.parse().ok());
    let nobody = NOBODY.as_ref()?;
    let context =
        Context::from_pairs([("text".into(), RestrictedExpression::new_string(text.into()))]).ok()?;
    let request = Request::new(nobody.clone(), nobody.clone(), nobody.clone(), context, None).ok()?;
    match eval_expression(&request, &Entities::empty(), reader) {
        Ok(EvalResult::Long(milliseconds)) => Some(milliseconds),
        Ok(_) | Err(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::tree::parse_condition;

    const HOUR: i64 = DAY / 24;

    /// `@` stands for the time.
    fn test_in(condition: &str) -> Option<TimeTest> {
        TimeTest::of(&parse_condition(&condition.replace('@', "context.request.time")))
    }

    #[test]
    fn cedar_reads_the_constants() {
        let instant = TimeTest { offset: 0, constant: Constant::Instant(DAY - HOUR + 7) };
        assert_eq!(test_in(r#"datetime("1970-01-02T00:00:00.007+0100") != @"#), Some(instant));
        let time_of_day = TimeTest { offset: -3_600_000, constant: Constant::TimeOfDay(2 * HOUR + 1) };
        assert_eq!(test_in(r#"@.offset(duration("-1h")).toTime() >= duration("2h1ms")"#), Some(time_of_day));
    }

    #[test]
    fn any_other_use_of_the_time_is_no_test() {
        for condition in [
            "@ < @",
            "@ < context.certificate.not_after",
            "@ < datetime(principal.service)",
            r#"@ < datetime("yesterday")"#,
            r#"@ < duration("1h")"#,
            r#"@.toTime() < datetime("2020-01-01")"#,
            r#"@.toDate() == datetime("2020-01-01")"#,
            r#"@.toTime().toHours() < 2"#,
            r#"@.durationSince(datetime("2020-01-01"))"#,
            r#"@.offset(duration("25d")) < datetime("2020-01-01")"#,
            r#"@.offset(@.toTime()) < datetime("2020-01-01")"#,
            r#"@.offset(duration("1h")).offset(duration("1h")) < datetime("2020-01-01")"#,
            r#"context.certificate.not_after < datetime("2020-01-01")"#,
            r#"resource.request.time < datetime("2020-01-01")"#,
        ] {
            assert_eq!(test_in(condition), None, "{condition}");
        }
    }

    #[test]
    fn within_an_interval_the_time_stays_on_one_side_of_the_constant() {
        let hours_and_their_neighbours =
            |hours: std::ops::Range<i64>| hours.flat_map(|hour| [-1, 0, 1].map(|step| hour * HOUR + step));
        for offset in [-25 * HOUR, -HOUR, 0, 1, 5 * HOUR] {
            for value in hours_and_their_neighbours(-1..26) {
                for constant in [Constant::Instant(value), Constant::TimeOfDay(value)] {
                    let (mut boundaries, mut sides) =
                        (TimeBoundaries::default(), std::collections::HashMap::new());
                    boundaries.add(TimeTest { offset: offset.try_into().unwrap(), constant });
                    for time in hours_and_their_neighbours(0..72) {
                        let side = match constant {
                            Constant::Instant(_) => (time + offset).cmp(&value),
                            Constant::TimeOfDay(_) => (time + offset).rem_euclid(DAY).cmp(&value),
                        };
                        let earlier = *sides.entry(boundaries.interval_of(time)).or_insert(side);
                        assert_eq!(earlier, side, "{time} + {offset}, {constant:?}");
                    }
                }
            }
        }
    }
}
