//! The order in which a key tries the children of a failover, after the first.

use super::scratch::Scratch;
use super::{Function, Rendezvous, WeightedRendezvous};

/// For each child that is picked.
const MAX_DRAWS: usize = 101;

#[derive(Debug)]
pub enum Ranking {
    /// Over all children, with the salts 2, 3 and so on.
    Draws(Function),
    /// These two have a tag for each child after the first.
    Rendezvous(Rendezvous),
    WeightedRendezvous(WeightedRendezvous),
}

impl Ranking {
    /// Neither child 0 nor `tried` is among them.
    pub fn later_children(&self, key: &[u8], tried: Option<usize>, most: usize) -> Vec<usize> {
        let scores: Vec<f64> = match self {
            Ranking::Draws(function) => return draw(function, key, tried, most),
            Ranking::Rendezvous(function) => function.scores(key).collect(),
            Ranking::WeightedRendezvous(function) => function.scores(key).collect(),
        };
        let mut children: Vec<_> = (1..=scores.len()).filter(|&child| Some(child) != tried).collect();
        children.sort_by(|a, b| scores[b - 1].total_cmp(&scores[a - 1]).then(b.cmp(a)));
        children.truncate(most);
        children
    }
}

fn draw(function: &Function, key: &[u8], tried: Option<usize>, most: usize) -> Vec<usize> {
    let mut draws = (2_u32..).map(|salt| {
        let mut salted = Scratch::new();
        salted.extend_from_slice(key);
        salted.extend_from_slice(itoa::Buffer::new().format(salt).as_bytes());
        function.pick(&salted)
    });
    let mut children = Vec::new();
    while children.len() < most
        && let Some(child) = draws
            .by_ref()
            .take(MAX_DRAWS)
            .find(|child| *child != 0 && Some(*child) != tried && !children.contains(child))
    {
        children.push(child);
    }
    children
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::Selector;

    const TAGS: [&str; 5] = ["a", "b", "c", "d", "e"];

    #[test]
    fn draws_are_the_salted_hashes_without_repeats() {
        let key = b"user:42:name";
        let mut expected = Vec::new();
        for salt in 2..200 {
            let child = Selector::new(Function::Ch3 { children: 6 }, &salt.to_string()).pick(key);
            expected.extend(Some(child).filter(|child| ![0, 4].contains(child) && !expected.contains(child)));
        }
        let ranking = Ranking::Draws(Function::Ch3 { children: 6 });
        assert_eq!((ranking.later_children(key, Some(4), 9), expected.len()), (expected.clone(), 4));
        assert_eq!(ranking.later_children(key, Some(4), 2), expected[..2]);
    }

    #[test]
    fn each_next_child_is_the_one_that_would_win_without_those_before() {
        let key = b"session_9f3a";
        let order = Ranking::Rendezvous(Rendezvous::new(&TAGS)).later_children(key, None, 9);
        for rest in (0..5).map(|place| &order[place..]) {
            let tags: Vec<_> = rest.iter().map(|child| TAGS[child - 1]).collect();
            assert_eq!(Rendezvous::new(&tags).pick(key), 0);
        }
        let weighted = Ranking::WeightedRendezvous(WeightedRendezvous::new(&TAGS, &[0.0, 0.2, 0.6, 0.0, 0.9]));
        let order = weighted.later_children(key, Some(2), 9);
        assert_eq!(order, [5, 3, 4, 1], "the later child goes first among equals");
    }
}
