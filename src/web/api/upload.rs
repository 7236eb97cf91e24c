//! A device's tag file, up and down. However many uploads arrive at once, only one is in memory.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::Params;
use super::editing::{self, Edit, etag, for_log};
use crate::config::edit::{Precondition, Snapshot, Upload, Version};
use crate::tag_file::{self, Hints, Rows};
use crate::web::access::Engineer;
use crate::web::{ApiError, AppState};

const MAX_BYTES: usize = 16 << 20;
/// A sender that stalls must not keep the other uploads waiting.
const MAX_PAUSE: Duration = Duration::from_secs(15);
const MAX_DISCARDING_TIME: Duration = Duration::from_secs(30);

static UPLOADING: Semaphore = Semaphore::const_new(1);

#[derive(Deserialize)]
pub struct Options {
    encoding: Option<String>,
    decimal: Option<char>,
    db: Option<u16>,
    #[serde(default)]
    skip_bad_rows: bool,
}

impl Options {
    fn hints(&self) -> Result<Hints, ApiError> {
        let encoding = self.encoding.as_deref().map(crate::text_file::parse_encoding);
        Ok(Hints {
            encoding: encoding.transpose().map_err(ApiError::bad_request)?,
            decimal_mark: self.decimal.filter(|mark| matches!(mark, '.' | ',')),
            settings: ("the upload's encoding", "the upload's decimal"),
        })
    }
}

pub async fn upload(
    Engineer(user): Engineer,
    State(app): AppState,
    Path(device): Path<String>,
    Params(options): Params<Options>,
    precondition: Precondition,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    let hints = options.hints()?;
    if body.size_hint().lower() > MAX_BYTES as u64 {
        return Err(refuse_as_too_large(body.into_data_stream()));
    }
    let turn = UPLOADING.acquire().await;
    let upload = Upload {
        bytes: receive(body).await?,
        hints,
        db_number: options.db,
        skip_bad_rows: options.skip_bad_rows,
    };
    let cause = format!("{user} uploaded a tag file for {}", for_log(&device));
    let answer = Edit { cause, device, precondition }.apply(&app, move |draft| {
        // The turn ends with the work, which goes on if the caller hangs up.
        let _turn = turn;
        let (change, report) = draft.upload(upload)?;
        let answer = json!({
            "ok": true,
            "tags": report.tags,
            "skipped": report.skipped,
            "notes": report.notes,
            "etag": change.tag_file_version.as_ref().map(Version::etag),
        });
        Ok((change, answer))
    });
    answer.await.map(Json)
}

async fn receive(body: Body) -> Result<Vec<u8>, ApiError> {
    let mut bytes = Vec::with_capacity(body.size_hint().lower() as usize);
    let mut pieces = body.into_data_stream();
    let stalled = |_| ApiError(StatusCode::REQUEST_TIMEOUT, "the upload has stalled".into());
    while let Some(piece) = timeout(MAX_PAUSE, pieces.next()).await.map_err(stalled)? {
        let piece = piece.map_err(|_| ApiError::bad_request("the upload was cut off"))?;
        if bytes.len() + piece.len() > MAX_BYTES {
            return Err(refuse_as_too_large(pieces));
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes)
}

/// The rest is read and dropped, since most clients see the answer only after they have sent all.
fn refuse_as_too_large(mut rest: BodyDataStream) -> ApiError {
    let discard = async move { while let Some(Ok(_)) = rest.next().await {} };
    tokio::spawn(timeout(MAX_DISCARDING_TIME, discard));
    let advice = "copy a larger file to the gateway, and name it in tags_file";
    let message = format!("an upload may have {} MiB; {advice}", MAX_BYTES >> 20);
    ApiError(StatusCode::PAYLOAD_TOO_LARGE, message)
}

/// The tags that an upload would replace.
pub async fn download(
    _: Engineer,
    State(app): AppState,
    Path(device): Path<String>,
) -> Result<impl IntoResponse, ApiError> {
    editing::read(&app, move |config| {
        let snapshot = Snapshot::read(&config.path)?;
        snapshot.device(&device)?;
        let (rows, version) = match snapshot.tag_file(&device) {
            Some(file) => (file.copy(Some)?, file.seen.version),
            None => (Rows::default(), Version::of([])),
        };
        let content_type = [(header::CONTENT_TYPE, "text/csv; charset=utf-8")];
        Ok((etag(&version), content_type, tag_file::to_csv(&rows)))
    })
    .await
}
