//! Built-ins for conversion, arithmetic, logic and hashing.

use super::arguments::D;
use super::{Call, Expanded};
use crate::config::host;
use crate::config::json::{Json, Value};
use crate::hash::{spooky, wang};

fn convert(call: &mut Call, to: &str, conversion: fn(&Value) -> Option<Value>) -> Expanded {
    let value = call.shallow("value")?;
    match conversion(value.value()) {
        Some(converted) => Ok(call.json(converted)),
        None => Err(call.error(format!("cannot turn {} into {to}", value.describe()))),
    }
}

pub fn int(call: &mut Call) -> Expanded {
    convert(call, "an integer", |value| match value {
        Value::Int(_) => Some(value.clone()),
        Value::Bool(flag) => Some(i64::from(*flag).into()),
        Value::Float(float) if float.fract() == 0.0 => i64::try_from(*float as i128).ok().map(Value::Int),
        Value::String(text) => text.trim().parse().ok().map(Value::Int),
        _ => None,
    })
}

pub fn double(call: &mut Call) -> Expanded {
    convert(call, "a number", |value| {
        let float = match value {
            Value::Float(float) => *float,
            Value::Int(int) => *int as f64,
            Value::Bool(flag) => f64::from(*flag),
            Value::String(text) => text.trim().parse().ok()?,
            _ => return None,
        };
        float.is_finite().then_some(Value::Float(float))
    })
}

pub fn string(call: &mut Call) -> Expanded {
    convert(call, "a string", |value| match value {
        Value::String(_) => Some(value.clone()),
        Value::Int(int) => Some(int.to_string().as_str().into()),
        Value::Float(float) => Some(float.to_string().as_str().into()),
        Value::Bool(flag) => Some(if *flag { "1" } else { "0" }.into()),
        _ => None,
    })
}

pub fn boolean(call: &mut Call) -> Expanded {
    convert(call, "true or false", |value| match value {
        Value::Bool(_) => Some(value.clone()),
        Value::Int(int) => Some((*int != 0).into()),
        Value::Float(float) => Some((*float != 0.0).into()),
        Value::String(text) => match text.trim().to_ascii_lowercase().as_str() {
            "1" | "t" | "true" | "y" | "yes" | "on" => Some(true.into()),
            "0" | "f" | "false" | "n" | "no" | "off" => Some(false.into()),
            _ => None,
        },
        _ => None,
    })
}

pub fn is(call: &mut Call, test: fn(&Value) -> bool) -> Expanded {
    let value = call.any("value")?;
    Ok(call.json(test(value.value())))
}

pub fn arithmetic(call: &mut Call, operator: fn(i64, i64) -> i64) -> Expanded {
    let (a, b) = (call.int("A")?, call.int("B")?);
    Ok(call.json(operator(a, b)))
}

pub fn divide(call: &mut Call, operator: fn(i64, i64) -> i64) -> Expanded {
    match (call.int("A")?, call.int("B")?) {
        (_, 0) => Err(call.error("division by zero".into())),
        (a, b) => Ok(call.json(operator(a, b))),
    }
}

pub fn shift(call: &mut Call, operator: fn(u64, u32) -> Option<u64>) -> Expanded {
    let (a, b) = (call.int("A")?, call.int("B")?);
    match u32::try_from(b).ok().and_then(|b| operator(a as u64, b)) {
        Some(shifted) => Ok(call.json(shifted as i64)),
        None => Err(call.error(format!("cannot shift by {b} bits"))),
    }
}

pub fn equals(call: &mut Call) -> Expanded {
    let (a, b) = (call.deep("A")?, call.deep("B")?);
    Ok(call.json(a.compare(&b).is_eq()))
}

pub fn less(call: &mut Call) -> Expanded {
    let (a, b) = (call.deep("A")?, call.deep("B")?);
    if a.as_object().or(b.as_object()).is_some() {
        return Err(call.error("objects have no order".into()));
    }
    Ok(call.json(a.compare(&b).is_lt()))
}

pub fn and(call: &mut Call) -> Expanded {
    let both = call.boolean("A")? && call.boolean("B")?;
    Ok(call.json(both))
}

pub fn or(call: &mut Call) -> Expanded {
    let either = call.boolean("A")? || call.boolean("B")?;
    Ok(call.json(either))
}

pub fn branch(call: &mut Call) -> Expanded {
    if !call.has("is_true") || !call.has("is_false") {
        return Err(call.error(r#"both "is_true" and "is_false" are needed"#.into()));
    }
    let condition = call.boolean("condition")?;
    call.any(if condition { "is_true" } else { "is_false" })
}

pub fn defined(call: &mut Call) -> Expanded {
    let name = call.string("name")?;
    Ok(call.json(call.expander.is_defined(&name, call.scope)))
}

pub fn is_local_ip(call: &mut Call) -> Expanded {
    let ip = call.string("ip")?;
    // Listing the interfaces takes about as long as handling this many bytes.
    call.spend(32 << 10)?;
    Ok(call.json(ip.parse().is_ok_and(host::is_local_ip)))
}

pub fn hash(call: &mut Call) -> Expanded {
    let hash = hash_input(call, "value", wang)?;
    Ok(call.json(hash as i64))
}

fn hash_input(call: &mut Call, parameter: &str, of_integer: fn(u64) -> u64) -> Expanded<u64> {
    let input = call.shallow(parameter)?;
    match input.value() {
        Value::Int(int) => Ok(of_integer(*int as u64)),
        Value::String(text) => Ok(spooky(text.as_bytes(), 0)),
        _ => Err(call.mismatch(parameter, "a string or an integer", &input)),
    }
}

pub fn weighted_hash(call: &mut Call) -> Expanded {
    let members = call.object(D)?;
    let key = hash_input(call, "key", |int| int)?;
    let weight = |name: &str, json: &Json| {
        let weight = json.as_number().filter(|&weight| weight >= 0.0);
        weight.ok_or_else(|| call.mismatch(name, "a weight of 0 or more", json))
    };
    let weights = (members.iter()).map(|(name, m)| Ok((&**name, weight(name, &m.value)?)));
    let weights: Vec<_> = weights.collect::<Expanded<_>>()?;
    let total: f64 = weights.iter().map(|&(_, weight)| weight).sum();
    let score = |name: &str, weight: f64| {
        let uniform = wang(fnv1(name).wrapping_add(key)) as f64 / u64::MAX as f64;
        uniform.powf(1.0 / (weight / total))
    };
    let best = (weights.into_iter().filter(|&(_, weight)| weight > 0.0))
        .map(|(name, weight)| (name, score(name, weight)))
        .max_by(|a, b| a.1.total_cmp(&b.1));
    match best {
        Some((name, _)) => Ok(call.json(name)),
        None => Err(call.error("the weights add up to nothing".into())),
    }
}

/// 64-bit FNV-1 over signed bytes.
fn fnv1(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| hash.wrapping_mul(0x100_0000_01b3) ^ byte as i8 as u64)
}
