//! Live values, and writes.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Params, find_tag};
use crate::auth::Role;
use crate::plant::{self, Channel, Device, WriteError, WriteFailure, WriteRequest};
use crate::tag::{Access, Limit, Sample, Tag};
use crate::web::access::Caller;
use crate::web::{ApiError, AppState};

const MAX_LISTED: usize = 100_000;

#[derive(Deserialize)]
pub struct Filter {
    device: Option<String>,
    search: Option<String>,
    quality: Option<String>,
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Listed<'a> {
    device: &'a str,
    name: &'a str,
    address: &'a str,
    #[serde(rename = "type")]
    data_type: String,
    scan: String,
    access: Access,
    unit: Option<&'a str>,
    description: Option<&'a str>,
    min: Option<Limit>,
    max: Option<Limit>,
    history: bool,
    #[serde(flatten)]
    sample: Sample,
}

fn describe(device: &Device, index: u32) -> Listed<'_> {
    let tag = device.tag(index);
    Listed {
        device: device.name(),
        name: &tag.name,
        address: &tag.address,
        data_type: tag.format.data_type.to_string(),
        scan: tag.scan.to_string(),
        access: tag.access,
        unit: tag.details.unit.as_deref(),
        description: tag.details.description.as_deref(),
        min: tag.details.min,
        max: tag.details.max,
        history: tag.has_history(),
        sample: device.sample(index),
    }
}

fn matches(device: &Device, tag: &Tag, words: &[String]) -> bool {
    let text = || {
        format!(
            "{}.{} {} {}",
            device.name(),
            tag.name,
            tag.address,
            tag.details.description.as_deref().unwrap_or_default()
        )
    };
    words.is_empty()
        || Some(text().to_lowercase())
            .is_some_and(|text| words.iter().all(|word| text.contains(word)))
}

pub async fn list(
    _: Caller,
    State(app): AppState,
    Params(filter): Params<Filter>,
) -> Result<Response, ApiError> {
    let catalog = app.shared.plant.catalog();
    let render = move || {
        let words: Vec<_> = filter
            .search
            .iter()
            .flat_map(|search| search.split_whitespace().take(8))
            .map(str::to_lowercase)
            .collect();
        let devices = catalog
            .values()
            .filter(|device| filter.device.as_deref().is_none_or(|name| name == &**device.name()));
        let has_quality = |device: &Device, index| {
            filter
                .quality
                .as_deref()
                .is_none_or(|wanted| device.sample(index).reading.is_ok() == (wanted == "good"))
        };
        let found: Vec<_> = devices
            .flat_map(|device| {
                (0..device.config.tags.len() as u32).map(move |index| (device, index))
            })
            .filter(|&(device, index)| {
                matches(device, device.tag(index), &words) && has_quality(device, index)
            })
            .collect();
        let page = found
            .iter()
            .skip(filter.offset)
            .take(filter.limit.unwrap_or(MAX_LISTED).min(MAX_LISTED));
        (
            [("x-total-count", found.len().to_string())],
            Json(page.map(|&(device, index)| describe(device, index)).collect::<Vec<_>>()),
        )
            .into_response()
    };
    let _turn = app.querying.acquire().await;
    tokio::task::spawn_blocking(render)
        .await
        .map_err(|error| ApiError(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

pub async fn read(
    _: Caller,
    State(app): AppState,
    Path((device, tag)): Path<(String, String)>,
) -> Result<Json<Sample>, ApiError> {
    find_tag(&app, &device, &tag).map(|(device, index)| Json(device.sample(index)))
}

/// When the request's head arrived, since its body may take long.
pub struct Arrival(Instant);

impl<S: Send + Sync> axum::extract::FromRequestParts<S> for Arrival {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(
        _: &mut axum::http::request::Parts,
        _: &S,
    ) -> Result<Self, Self::Rejection> {
        Ok(Self(Instant::now()))
    }
}

pub async fn write(
    Arrival(made): Arrival,
    caller: Caller,
    State(app): AppState,
    Path((device, tag)): Path<(String, String)>,
    body: Bytes,
) -> Response {
    let (value, id) = plant::parse_write(&body);
    let refusal = caller.require(Role::Operator).err();
    let veto = refusal.as_ref().map(|refusal| WriteError::new(WriteFailure::Denied, &refusal.1));
    let request = WriteRequest {
        user: &caller.name,
        via: Channel::Http,
        veto,
        device: &device,
        tag: &tag,
        value,
        made,
    };
    let outcome = app.shared.plant.write(request).await;
    let status = outcome.as_ref().err().map_or(StatusCode::OK, |error| match error.failure {
        WriteFailure::Denied | WriteFailure::ReadOnly => {
            refusal.map_or(StatusCode::FORBIDDEN, |refusal| refusal.0)
        }
        WriteFailure::NoSuchTag => StatusCode::NOT_FOUND,
        WriteFailure::WrongType | WriteFailure::OutOfRange => StatusCode::BAD_REQUEST,
        WriteFailure::Unavailable | WriteFailure::Busy | WriteFailure::Expired => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        WriteFailure::RefusedByPlc => StatusCode::BAD_GATEWAY,
        WriteFailure::OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
    });
    (status, [(header::CONTENT_TYPE, "application/json")], plant::result_json(&outcome, id))
        .into_response()
}
