//! A pool's `tko_tracker`: how many of its servers may be marked down.

use crate::config::DownLimit;
use crate::config::fields::Fields;
use crate::config::item::Item;

pub fn read(item: &Item, servers: usize) -> Option<DownLimit> {
    Fields::read(item, |fields| {
        let threshold = |number, percent| {
            fields.require_one_of(&[number, percent]);
            let share = fields.optional(percent, |item| item.integer(0..=100_usize));
            fields.optional(number, |item| item.count(0)).or(share.map(|percent| servers * percent / 100))
        };
        let upper = threshold("num_tko_threshold_upper", "percent_tko_threshold_upper");
        let (upper, lower) = upper.zip(threshold("num_tko_threshold_lower", "percent_tko_threshold_lower"))?;
        if lower == 0 || lower > upper {
            item.error(format!(
                "the thresholds come to {lower} and {upper} servers; the lower must be from 1 to the upper"
            ));
        }
        Some(DownLimit { upper, lower })
    })
}
