//! Keys from `/* invalidate: */` comments.

use serde_json::json;

use super::server::Flavor;
use crate::shop::assert_contains;

on_both! {
    comments_name_keys_in_every_log_format_and_literals_do_not,
    a_bad_key_in_a_comment_is_counted_and_the_others_are_sent,
}

fn comments_name_keys_in_every_log_format_and_literals_do_not(flavor: Flavor) {
    let shop = flavor.shop_with(&[], "CREATE TABLE notes (body TEXT)", json!({}));
    for format in ["ROW", "STATEMENT", "MIXED"] {
        let keys = shop.keys_of(&format!(
            r#"SET binlog_format = {format};
               /* invalidate: k1 k2 */ INSERT INTO notes VALUES
                   ('it\'s /* invalidate: data */'), ("/* invalidate: data */") /* invalidate: k3 */;
               SET sql_mode = NO_BACKSLASH_ESCAPES;
               INSERT INTO notes VALUES ('C:\') /* invalidate: k4 */"#
        ));
        assert_eq!(keys, ["k1", "k2", "k3", "k4"], "{format}");
    }
}

fn a_bad_key_in_a_comment_is_counted_and_the_others_are_sent(flavor: Flavor) {
    let shop = flavor.shop_with(&[], "CREATE TABLE notes (body TEXT)", json!({}));
    let long = "k".repeat(251);
    let keys = shop.keys_of(&format!("INSERT INTO notes VALUES ('') /* invalidate: a {long} b\x1bc d */"));
    assert_eq!(keys, ["a", "d"]);
    assert_eq!(shop.tailer.skipped("invalid_key"), 2.0);
    assert_contains(&shop.tailer.log(), r#""b\u{1b}c" in a comment"#);
}
