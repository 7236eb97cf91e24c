//! The JSON of a write and of its result, which MQTT and HTTP share.

use serde_json::Value as Json;

use super::WriteError;
use crate::tag::{Value, ValueError};

const MAX_ID_BYTES: usize = 256;

/// Takes `50`, or `{"value":50,"id":"a1"}`, and returns the value and the id.
pub fn parse_write(payload: &[u8]) -> (Result<Value, ValueError>, Option<Json>) {
    let malformed = |problem: &str| {
        Err(ValueError::Type(format!(
            "{problem}; send a value such as 50, true or \"text\", or {{\"value\":50}}"
        )))
    };
    match serde_json::from_slice(payload) {
        Ok(Json::Object(mut fields)) => match (fields.remove("value"), fields.remove("id")) {
            (_, Some(id)) if id.to_string().len() > MAX_ID_BYTES => {
                (malformed("the id is too long"), None)
            }
            (Some(value), id) => (Value::from_json(&value), id),
            (None, id) => (malformed("the object has no value"), id),
        },
        Ok(value) => (Value::from_json(&value), None),
        Err(_) => (malformed("the payload is not JSON"), None),
    }
}

pub fn result_json(outcome: &Result<(), WriteError>, id: Option<Json>) -> String {
    let error = outcome
        .as_ref()
        .err()
        .map(|error| format!(",\"error\":{}", Json::from(error.message.as_str())));
    let id = id.map(|id| format!(",\"id\":{id}"));
    format!("{{\"ok\":{}{}{}}}", outcome.is_ok(), error.unwrap_or_default(), id.unwrap_or_default())
}
