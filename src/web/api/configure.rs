//! For engineers: devices, tags and tag files, written back to the config and applied at once.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Params, done, parse_body};
use crate::config::edit::{self, Draft, EditError, Fields};
use crate::config::{Config, DeviceConfig};
use crate::driver::Profile;
use crate::plant::Command;
use crate::poll::Visit;
use crate::reload::{Candidate, Refusal};
use crate::tag_file::{Hints, import};
use crate::web::access::Engineer;
use crate::web::{ApiError, App, AppState};

type Answer = Result<Json<Value>, ApiError>;

impl From<EditError> for ApiError {
    fn from(error: EditError) -> Self {
        let status = match error {
            EditError::NotFound(_) => StatusCode::NOT_FOUND,
            EditError::ReadOnly(_) => StatusCode::CONFLICT,
            EditError::Invalid(_) | EditError::Refused(_) => StatusCode::BAD_REQUEST,
        };
        Self(status, error.to_string())
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Edit(error) | Refusal::NotSaved(error) => return error.into(),
            Refusal::Invalid(_) | Refusal::Unusable(_) => StatusCode::BAD_REQUEST,
            Refusal::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Refusal::Stopping => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, refusal.to_string())
    }
}

fn running<'a>(config: &'a Config, name: &str) -> Option<&'a DeviceConfig> {
    config.devices.iter().find(|device| *device.name == *name).map(|device| &**device)
}

async fn with_draft<T: Send + 'static>(
    app: &App,
    work: impl FnOnce(Draft, &Config) -> Result<T, EditError> + Send + 'static,
) -> Result<T, ApiError> {
    let config = app.config();
    let worked =
        tokio::task::spawn_blocking(move || work(Draft::open(&config.path)?, &config)).await;
    Ok(worked.map_err(|error| ApiError(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))??)
}

async fn change<T: Send + 'static>(
    app: Arc<App>,
    cause: String,
    edit: impl FnOnce(&mut Draft, &Config) -> Result<T, EditError> + Send + 'static,
) -> Result<T, ApiError> {
    let propose = move |running: &Config| {
        let mut draft = Draft::open(&running.path)?;
        let answer = edit(&mut draft, running)?;
        draft.save()?;
        let config = Config::load(&running.path).map_err(EditError::Invalid)?;
        Ok((Candidate { config, save: Box::new(|| Ok(())), summary: String::new() }, answer))
    };
    Ok(app.shared.reloads.change(cause, propose).await?)
}

/// `If-None-Match: *` asks to add, and not to replace.
fn refuse_to_replace(headers: &HeaderMap, exists: bool) -> Result<(), ApiError> {
    if exists && headers.contains_key(header::IF_NONE_MATCH) {
        Err(ApiError(StatusCode::PRECONDITION_FAILED, "the name is taken".into()))
    } else {
        Ok(())
    }
}

pub async fn reload(Engineer(user): Engineer, State(app): AppState) -> Answer {
    app.shared.reloads.reload(format!("{user} asked for it")).await?;
    Ok(done())
}

pub async fn overview(_: Engineer, State(app): AppState) -> Answer {
    let overview = with_draft(&app, |mut draft, config| {
        let models = Profile::all(&config.profiles_dir).map(
            |model| json!({ "name": model.name, "title": model.title, "family": model.family }),
        );
        let devices = config.devices.iter().map(|device| {
            let tags_file = device.tags_file.as_ref().map(|(path, _)| path.display().to_string());
            json!({ "name": device.name, "settings": draft.device(&device.name).unwrap_or_default(), "tags": device.tags.len(), "tags_file": tags_file })
        });
        Ok(json!({
            "path": config.path.display().to_string(),
            "read_only": edit::why_read_only(&config.path),
            "models": models.collect::<Vec<_>>(),
            "devices": devices.collect::<Vec<_>>(),
        }))
    });
    overview.await.map(Json)
}

pub async fn set_device(
    Engineer(user): Engineer,
    State(app): AppState,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    refuse_to_replace(&headers, running(&app.config(), &name).is_some())?;
    let fields: Fields = parse_body(&body)?;
    change(app, format!("{user} set the device {name}"), move |draft, _| {
        draft.set_device(&name, &fields)
    })
    .await
    .map(|()| done())
}

pub async fn remove_device(
    Engineer(user): Engineer,
    State(app): AppState,
    Path(name): Path<String>,
) -> Answer {
    change(app, format!("{user} removed the device {name}"), move |draft, _| {
        draft.remove_device(&name)
    })
    .await
    .map(|()| done())
}

pub async fn tag(
    _: Engineer,
    State(app): AppState,
    Path((device, tag)): Path<(String, String)>,
) -> Answer {
    let fields = with_draft(&app, move |mut draft, config| {
        draft.tag(
            running(config, &device)
                .ok_or(EditError::NotFound("there is no such device".into()))?,
            &tag,
        )
    });
    fields.await.map(|fields| Json(fields.into()))
}

pub async fn set_tag(
    Engineer(user): Engineer,
    State(app): AppState,
    Path((device, tag)): Path<(String, String)>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    refuse_to_replace(&headers, app.shared.plant.find(&device, &tag).is_some())?;
    let (cause, fields): (_, Fields) =
        (format!("{user} set the tag {device}.{tag}"), parse_body(&body)?);
    change(app, cause, move |draft, config| {
        draft.set_tag(&device, running(config, &device), &tag, Some(&fields))
    })
    .await
    .map(|()| done())
}

pub async fn remove_tag(
    Engineer(user): Engineer,
    State(app): AppState,
    Path((device, tag)): Path<(String, String)>,
) -> Answer {
    let cause = format!("{user} removed the tag {device}.{tag}");
    change(app, cause, move |draft, config| {
        draft.set_tag(&device, running(config, &device), &tag, None)
    })
    .await
    .map(|()| done())
}

#[derive(Deserialize)]
pub struct Upload {
    encoding: Option<String>,
    decimal: Option<char>,
    db: Option<u16>,
    #[serde(default)]
    skip_bad_rows: bool,
}

pub async fn upload(
    Engineer(user): Engineer,
    State(app): AppState,
    Path(device): Path<String>,
    Params(upload): Params<Upload>,
    body: Bytes,
) -> Answer {
    let encoding = upload
        .encoding
        .as_deref()
        .map(crate::text_file::parse_encoding)
        .transpose()
        .map_err(ApiError::bad_request)?;
    let hints = Hints {
        encoding,
        decimal_mark: upload.decimal.filter(|mark| matches!(mark, '.' | ',')),
        settings: ("the upload's encoding", "the upload's decimal"),
    };
    let report = change(
        app,
        format!("{user} uploaded a tag file for {device}"),
        move |draft, config| {
            let driver = running(config, &device).map(|device| &device.driver);
            let imported =
                import::import(&body, &import::Options { hints, db_number: upload.db, driver })
                    .map_err(EditError::Refused)?;
            let skipped = imported.skipped_lines();
            if imported.rows.is_empty() || !skipped.is_empty() && !upload.skip_bad_rows {
                let shown: Vec<_> = skipped.iter().take(50).cloned().collect();
                let counts = format!(
                    "{} rows can be taken and {} cannot, so nothing was changed",
                    imported.rows.len(),
                    skipped.len()
                );
                return Err(EditError::Refused([vec![counts], shown].concat().join("\n")));
            }
            let report = json!({ "ok": true, "tags": imported.rows.len(), "skipped": skipped, "notes": imported.notes });
            draft.set_tag_file(&device, imported.rows).map(|()| report)
        },
    );
    report.await.map(Json)
}

#[derive(Deserialize)]
struct TestRead {
    device: String,
    /// For a device that is not saved like this yet.
    settings: Option<Fields>,
    tag: Fields,
}

pub async fn test_read(_: Engineer, State(app): AppState, body: Bytes) -> Answer {
    let request: TestRead = parse_body(&body)?;
    let trial = with_draft(&app, move |mut draft, _| {
        request
            .settings
            .iter()
            .try_for_each(|settings| draft.set_device(&request.device, settings))?;
        draft.try_out(&request.device, &request.tag)
    });
    let (trial, catalog) = (trial.await?, app.shared.plant.catalog());
    let tag = trial.tags[0].clone();
    let read = match catalog.values().find(|device| device.config.connects_like(&trial)) {
        Some(device) => {
            let answer =
                device.line.ask(|reply| Command::TestRead { device: device.clone(), tag: tag.into(), reply }).await;
            answer.unwrap_or(Err("the line has closed".into()))
        }
        None if trial.serial.is_some() && catalog.values().any(|device| device.config.endpoint == trial.endpoint) => {
            Err("this line is being polled with other settings; save the device first, and then test".into())
        }
        None => async { Visit::open(&trial).await?.read(&tag).await }.await,
    };
    read.map(|value| Json(json!({ "ok": true, "value": value })))
        .map_err(|problem| ApiError(StatusCode::BAD_GATEWAY, problem))
}
