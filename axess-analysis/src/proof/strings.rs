//! Gives a model's texts real values, or finds why they can have none.
//!
//! The solver knows which texts are equal, which equal a string in the question, and which flags of `patterns` it has
//! set. It does not know what the flags mean, or that an ID holds a tenant. Real values must keep all of that true.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    constraints::{Constraint, solve},
    formula::{CALLER_ID, Pattern, all, any, equals, ghost, implies, not, same},
    grammar::{Grammar, Piece},
    model::Model,
    patterns::{Flags, Variable},
    verdict::Unknown,
};

/// The facts about any more IDs than this are learnt when they are needed.
const MAX_LINKED_IDS: usize = 16;

/// The real value for each text that the solver has made up.
pub(super) type RealTexts = BTreeMap<String, String>;

pub(super) enum Outcome {
    Real(RealTexts),
    /// Facts that hold of every real request, and not of the model.
    Conflicts(Vec<String>),
    /// Each grammar can be met alone, and they do not agree on a text that they share. These are their values for it.
    Disagreement(BTreeSet<String>),
}

pub(super) struct Strings<'a> {
    pub(super) flags: &'a Flags,
    /// The question's string literals. A text that equals one in the model keeps that value, and no other text gets it.
    pub(super) named: &'a BTreeSet<String>,
}

/// Something that the model says, as a test in Cedar, and what it means for one whole text.
type Claim = (String, Constraint);

/// In which order the pieces of a text get their values.
#[derive(Clone, Copy)]
enum Order {
    Forwards,
    Backwards,
}

/// One grammar that holds of the model, and all that the model says about its pieces.
struct Problem<'a> {
    grammar: &'a Grammar,
    /// The solver's value of each piece.
    values: Vec<String>,
    claims: Vec<Claim>,
}

impl Strings<'_> {
    /// `grammars` are those whose premises hold of the model.
    pub(super) fn realize(&self, model: &Model, grammars: &[&Grammar]) -> Result<Outcome, Unknown> {
        let is_piece = |variable: &Variable| {
            grammars.iter().flat_map(|grammar| &grammar.pieces).any(|piece| piece.variable == *variable)
        };
        let variables =
            self.flags.by_variable().keys().filter_map(|variable| Some((variable, model.text_of(variable)?)));
        let variables: Vec<_> = variables.collect();
        let others: Vec<_> = variables
            .iter()
            .filter(|(variable, _)| !is_piece(variable))
            .map(|(variable, _)| Grammar::of_variable((*variable).clone()))
            .collect();
        let (mut problems, mut conflicts) = (Vec::new(), Vec::new());
        for grammar in grammars.iter().copied().chain(&others) {
            let mut problem = self.problem(model, grammar, &variables);
            conflicts.extend(self.find_conflicts(&mut problem)?);
            problems.push(problem);
        }
        if !conflicts.is_empty() {
            return Ok(Outcome::Conflicts(conflicts));
        }
        // Whichever piece comes first chooses the value of a text that several share, and the strictest must do
        // so. It is not known which that is, so each gets a turn.
        let mut tried = BTreeSet::new();
        let orders = (0..grammars.len().max(1))
            .flat_map(|first| [(first, Order::Forwards), (first, Order::Backwards)]);
        for (first, order) in orders {
            let (mut real, mut is_met) = (RealTexts::new(), true);
            for problem in problems.iter().cycle().skip(first).take(problems.len()) {
                is_met = is_met && self.choose_values(problem, order, &mut real)?;
            }
            if is_met {
                return Ok(Outcome::Real(self.without_collisions(model, real)));
            }
            tried.extend(real.into_values());
        }
        Ok(Outcome::Disagreement(tried))
    }

    /// A text that the solver has made up, and that no grammar is about, gives way to a real value which equals it.
    fn without_collisions(&self, model: &Model, mut real: RealTexts) -> RealTexts {
        let collisions: Vec<_> = real.values().filter(|value| !real.contains_key(*value)).cloned().collect();
        for value in
            collisions.into_iter().filter(|value| !self.named.contains(value) && model.has_text(value))
        {
            real.insert(value.clone(), format!("other-{value}"));
        }
        real
    }

    /// For each ID that the question names, the fact that says which patterns it matches.
    pub(super) fn patterns_of_named_ids(&self) -> Vec<String> {
        let Some(flags) = self.flags.by_variable().get(&Variable::new(&["context", CALLER_ID])) else {
            return Vec::new();
        };
        let fact =
            |id: &String| {
                let results = flags.iter().map(|(pattern, flag)| {
                    if pattern.shape().contains(id) { ghost(flag) } else { not(ghost(flag)) }
                });
                implies(equals(&ghost(CALLER_ID), id), all(results))
            };
        self.named
            .iter()
            .filter(|text| text.starts_with("spiffe://"))
            .take(MAX_LINKED_IDS)
            .map(fact)
            .collect()
    }

    /// Facts that tie a pattern to a piece's literal value, as `…/ns/shop/*` on an ID implies the tenant `shop`.
    pub(super) fn links(&self, grammars: &[Grammar]) -> Result<Vec<String>, Unknown> {
        let mut facts = Vec::new();
        for grammar in grammars {
            let Some((whole, pieces)) = grammar.pieces.split_last() else { continue };
            let problem = Problem { grammar, values: Vec::new(), claims: Vec::new() };
            let rule_out = |tests: &[String]| {
                not(all([grammar.premise.clone()].into_iter().chain(tests.iter().cloned())))
            };
            for (pattern, flag) in self.flags.by_variable().get(&whole.variable).into_iter().flatten() {
                let matching = |is_so| whole.constraint(pattern, is_so);
                let Some(example) = problem.solve(&[], &[matching(true)])? else {
                    facts.push(rule_out(&[ghost(flag)]));
                    continue;
                };
                for piece in pieces {
                    let Some(value) = piece.value_in(&example).filter(|value| self.named.contains(value))
                    else {
                        continue;
                    };
                    let (has_it, having) = (equals(&piece.variable.text(), &value), |is_so| {
                        piece.constraint(&Pattern::text(&value), is_so)
                    });
                    if problem.solve(&[], &[matching(true), having(false)])?.is_none() {
                        facts.push(rule_out(&[ghost(flag), not(&has_it)]));
                    }
                    if problem.solve(&[], &[matching(false), having(true)])?.is_none() {
                        facts.push(rule_out(&[not(ghost(flag)), has_it]));
                    }
                }
            }
        }
        Ok(facts)
    }

    fn problem<'g>(
        &self,
        model: &Model,
        grammar: &'g Grammar,
        variables: &[(&Variable, String)],
    ) -> Problem<'g> {
        let (mut values, mut claims) = (Vec::new(), Vec::new());
        for piece in &grammar.pieces {
            let value = model.text_of(&piece.variable).unwrap_or_default();
            for (variable, _) in variables.iter().filter(|(_, other)| *other == value) {
                let is_equal = all([variable.guard(), same(variable.text(), piece.variable.text())]);
                for (pattern, flag) in self.flags.by_variable().get(variable).into_iter().flatten() {
                    let is_set = model.is_set(flag);
                    let test = if is_set { ghost(flag) } else { not(ghost(flag)) };
                    claims.push((all([is_equal.clone(), test]), piece.constraint(pattern, is_set)));
                }
            }
            if self.named.contains(&value) {
                claims.push((
                    equals(&piece.variable.text(), &value),
                    piece.constraint(&Pattern::text(&value), true),
                ));
            }
            values.push(value);
        }
        Problem { grammar, values, claims }
    }

    /// Facts that rule out each small set of the problem's claims which no text meets.
    fn find_conflicts(&self, problem: &mut Problem<'_>) -> Result<Vec<String>, Unknown> {
        let (mut conflicts, mut added) = (Vec::new(), BTreeSet::new());
        loop {
            let claims: Vec<_> = problem.claims.iter().collect();
            if let Some(whole) = problem.solve(&claims, &[])? {
                // A text that the solver has made up differs from every string in the question.
                let mut pieces = problem.grammar.pieces.iter().zip(&problem.values);
                let took_a_literal = pieces.find_map(|(piece, in_model)| {
                    Some((
                        piece,
                        piece.value_in(&whole).filter(|value| {
                            value != in_model && self.named.contains(value) && !self.named.contains(in_model)
                        })?,
                    ))
                });
                let Some((piece, name)) = took_a_literal else { return Ok(conflicts) };
                let test = not(equals(&piece.variable.text(), &name));
                // A conflict has dropped this claim before, so adding it again would never end.
                if !added.insert(test.clone()) {
                    return Ok(conflicts);
                }
                problem.claims.push((test, piece.constraint(&Pattern::text(&name), false)));
                continue;
            }
            let core = problem.smallest_conflict(&[], &claims)?;
            conflicts.push(self.rule_out(problem, &core)?);
            // Dropping one of its claims uncovers the next conflict, which saves a round with the solver.
            let Some((dropped, _)) = core.iter().max_by_key(|(_, constraint)| constraint.must_match) else {
                return Ok(conflicts);
            };
            let dropped = dropped.clone();
            problem.claims.retain(|(test, _)| *test != dropped);
        }
    }

    /// The fact that the claims in `core` are not all true.
    ///
    /// If one gives a piece a literal value, the fact also excludes every literal that fails the same constraints.
    /// Otherwise the solver would try each in turn.
    fn rule_out(&self, problem: &Problem<'_>, core: &[&Claim]) -> Result<String, Unknown> {
        let mut tests: Vec<_> = core.iter().map(|(test, _)| test.clone()).collect();
        let has = |piece: &Piece, value: &str| equals(&piece.variable.text(), value);
        let mut pieces = problem.grammar.pieces.iter().zip(&problem.values);
        if let Some((piece, value)) = pieces.rfind(|(piece, value)| tests.contains(&has(piece, value))) {
            let others: Vec<_> =
                core.iter().copied().filter(|(test, _)| *test != has(piece, value)).collect();
            let mut unfit = Vec::new();
            for name in self.named {
                if problem.solve(&others, &[piece.constraint(&Pattern::text(name), true)])?.is_none() {
                    unfit.push(has(piece, name));
                }
            }
            tests = others.iter().map(|(test, _)| test.clone()).chain([any(unfit)]).collect();
        }
        Ok(not(all([problem.grammar.premise.clone()].into_iter().chain(tests))))
    }

    /// Adds the values of the problem's pieces to `real`. It is false if those that are there already do not fit.
    fn choose_values(
        &self,
        problem: &Problem<'_>,
        order: Order,
        real: &mut RealTexts,
    ) -> Result<bool, Unknown> {
        let claims: Vec<_> = problem.claims.iter().collect();
        let pieces = || problem.grammar.pieces.iter().zip(&problem.values);
        let has = |piece: &Piece, value: &str, is_so| piece.constraint(&Pattern::text(value), is_so);
        let mut in_order: Vec<_> = pieces().collect();
        if let (Order::Backwards, [parts @ .., _whole]) = (order, in_order.as_mut_slice()) {
            parts.reverse();
        }
        for (piece, in_model) in in_order.into_iter().filter(|(_, in_model)| !self.named.contains(*in_model))
        {
            let mut chosen: Vec<_> = pieces()
                .filter_map(|(piece, in_model)| Some(has(piece, real.get(in_model)?, true)))
                .collect();
            if real.contains_key(in_model) {
                continue;
            }
            // Texts that differ in the model must differ in the example.
            let is_free =
                |value: &String| !self.named.contains(value) && !real.values().any(|taken| taken == value);
            let examples = piece
                .example
                .iter()
                .flat_map(|example| [example.clone(), example.replacen("some", "other", 1)]);
            let mut value = None;
            if let Some(example) = examples.into_iter().find(is_free) {
                let with_example: Vec<_> =
                    chosen.iter().cloned().chain([has(piece, &example, true)]).collect();
                value = problem.solve(&claims, &with_example)?.map(|_| example);
            }
            while value.is_none() {
                let Some(found) = problem.solve(&claims, &chosen)?.and_then(|whole| piece.value_in(&whole))
                else {
                    return Ok(false);
                };
                chosen.push(has(piece, &found, false));
                value = Some(found).filter(|found| is_free(found) || found == in_model);
            }
            real.extend(value.map(|value| (in_model.clone(), value)));
        }
        let chosen: Vec<_> =
            pieces().filter_map(|(piece, in_model)| Some(has(piece, real.get(in_model)?, true))).collect();
        Ok(problem.solve(&claims, &chosen)?.is_some())
    }
}

impl Problem<'_> {
    fn solve(&self, claims: &[&Claim], more: &[Constraint]) -> Result<Option<String>, Unknown> {
        let claimed = claims.iter().map(|(_, constraint)| constraint);
        solve(&Vec::from_iter(self.grammar.constraints.iter().chain(more).chain(claimed)))
    }

    /// Given that no text meets `kept` and all of `candidates`, a minimal subset of the latter for which that holds.
    fn smallest_conflict<'c>(
        &self,
        kept: &[&'c Claim],
        candidates: &[&'c Claim],
    ) -> Result<Vec<&'c Claim>, Unknown> {
        if self.solve(kept, &[])?.is_none() {
            return Ok(Vec::new());
        }
        let Some((first, second)) =
            candidates.split_at_checked(candidates.len() / 2).filter(|_| candidates.len() > 1)
        else {
            return Ok(candidates.to_vec());
        };
        let of_second = self.smallest_conflict(&[kept, first].concat(), second)?;
        let of_first = self.smallest_conflict(&[kept, &of_second].concat(), first)?;
        Ok([of_first, of_second].concat())
    }
}
