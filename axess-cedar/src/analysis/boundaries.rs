//! The constants that policies compare a number with. They cut all numbers into intervals.

/// The first number of each interval, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Boundaries(Vec<i64>);

impl Boundaries {
    pub(super) fn add(&mut self, boundary: i64) {
        if let Err(index) = self.0.binary_search(&boundary) {
            self.0.insert(index, boundary);
        }
    }

    /// `<` changes its result at the constant, `<=` one later, and `==` at both.
    pub(super) fn add_comparison(&mut self, constant: i64) {
        self.add(constant);
        self.add(constant.saturating_add(1));
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        other.0.iter().for_each(|boundary| self.add(*boundary));
    }

    /// How many boundaries this number has passed. Two numbers with one count give each comparison one result.
    ///
    /// The count never falls as the number grows. So the sum of several lists' counts says as much as all of them.
    pub(crate) fn interval_of(&self, number: i64) -> usize {
        self.0.partition_point(|boundary| *boundary <= number)
    }
}
