//! The table of built-in macros.

mod arguments;
mod collections;
mod import;
mod loops;
mod scalars;
mod shuffle;

use super::expander::{Builtin, Call, Expanded};
use crate::config::json::Value;
use arguments::D;

const fn row(name: &'static str, parameters: &'static [&'static str], run: fn(&mut Call) -> Expanded) -> Builtin {
    Builtin { name, parameters, run }
}

const VALUE: &[&str] = &["value"];
const A_B: &[&str] = &["A", "B"];

#[rustfmt::skip]
pub static ALL: &[Builtin] = {
    use {collections as c, scalars as s};
    &[
        row("import", &["path", "default"], import::import),
        row("int", VALUE, s::int),
        row("double", VALUE, s::double),
        row("str", VALUE, s::string),
        row("bool", VALUE, s::boolean),
        row("isInt", VALUE, |call| s::is(call, |v| matches!(v, Value::Int(_)))),
        row("isDouble", VALUE, |call| s::is(call, |v| matches!(v, Value::Float(_)))),
        row("isString", VALUE, |call| s::is(call, |v| matches!(v, Value::String(_)))),
        row("isBool", VALUE, |call| s::is(call, |v| matches!(v, Value::Bool(_)))),
        row("isArray", VALUE, |call| s::is(call, |v| matches!(v, Value::Array(_)))),
        row("isObject", VALUE, |call| s::is(call, |v| matches!(v, Value::Object(_)))),
        row("add", A_B, |call| s::arithmetic(call, i64::wrapping_add)),
        row("sub", A_B, |call| s::arithmetic(call, i64::wrapping_sub)),
        row("mul", A_B, |call| s::arithmetic(call, i64::wrapping_mul)),
        row("div", A_B, |call| s::divide(call, i64::wrapping_div)),
        row("mod", A_B, |call| s::divide(call, i64::wrapping_rem)),
        row("bitwiseAnd", A_B, |call| s::arithmetic(call, |a, b| a & b)),
        row("bitwiseOr", A_B, |call| s::arithmetic(call, |a, b| a | b)),
        row("bitwiseXor", A_B, |call| s::arithmetic(call, |a, b| a ^ b)),
        row("bitwiseLeftShift", A_B, |call| s::shift(call, u64::checked_shl)),
        row("bitwiseRightShift", A_B, |call| s::shift(call, u64::checked_shr)),
        row("bitwiseNot", &["A"], |call| call.int("A").map(|a| call.json(!a))),
        row("equals", A_B, s::equals),
        row("less", A_B, s::less),
        row("and", A_B, s::and),
        row("or", A_B, s::or),
        row("not", &["A"], |call| call.boolean("A").map(|a| call.json(!a))),
        row("if", &["condition", "is_true", "is_false"], s::branch),
        row("hash", VALUE, s::hash),
        row("weightedHash", &[D, "key"], s::weighted_hash),
        row("define", &["result"], |call| call.any("result")),
        row("defined", &["name"], s::defined),
        row("isLocalIp", &["ip"], s::is_local_ip),
        row("fail", &["msg"], |call| call.string("msg").and_then(|m| Err(call.error(m.to_string())))),
        row("size", &[D], |call| c::length(call).map(|n| call.json(n as i64))),
        row("empty", &[D], |call| c::length(call).map(|n| call.json(n == 0))),
        row("keys", &[D], c::keys),
        row("values", &[D], c::values),
        row("contains", &[D, "key"], c::contains),
        row("select", &[D, "key", "default"], c::select),
        row("set", &[D, "key", "value"], c::set),
        row("merge", &["params"], |call| call.array("params").and_then(|all| c::merge(call, &all))),
        row("slice", &[D, "from", "to"], c::slice),
        row("range", &["from", "to"], c::range),
        row("split", &[D, "delim"], c::split),
        row("sort", &[D], c::sort),
        row("shuffle", &[D, "seed"], shuffle::shuffle),
        row("transform", &[], loops::transform),
        row("foreach", &[], loops::foreach),
        row("process", &[], loops::process),
    ]
};
