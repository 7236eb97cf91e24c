//! `plcgate check`

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::{ConfigFile, print, table};
use crate::config::{Config, DeviceConfig, LineKey};
use crate::poll::Planner;
use crate::tag::{Scan, Tag};
use crate::words::counted;

const BLOCKS_SHOWN: usize = 40;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Print the resolved tags and the plan as JSON
    #[arg(long)]
    json: bool,
}

struct Planned {
    range: String,
    scan: Scan,
    tags: usize,
    time: Duration,
    period: Option<Duration>,
}

fn plan(device: &DeviceConfig) -> Vec<Planned> {
    let blocks = Planner::new(device, None).plan_all().into_iter();
    blocks
        .map(|block| Planned {
            range: block.describe(device),
            scan: block.scan,
            tags: block.members.len(),
            time: block.time,
            period: block.scan.period(device.cycle),
        })
        .collect()
}

struct PlannedDevice {
    config: Arc<DeviceConfig>,
    blocks: Vec<Planned>,
}

struct PlannedLine {
    name: String,
    devices: Vec<PlannedDevice>,
}

impl PlannedLine {
    fn all(config: &Config) -> Vec<Self> {
        let plan_device = |config: Arc<_>| PlannedDevice { blocks: plan(&config), config };
        let plan_line = |(key, devices): (LineKey, Vec<_>)| Self {
            name: key.to_string(),
            devices: devices.into_iter().map(plan_device).collect(),
        };
        config.lines().into_iter().map(plan_line).collect()
    }

    /// The part of the line's time that the blocks with a period ask for.
    fn load(&self) -> f64 {
        let share = |block: &Planned| {
            Some(block.time.div_duration_f64(block.period.filter(|period| !period.is_zero())?))
        };
        let blocks = self.devices.iter().flat_map(|device| &device.blocks);
        blocks.filter_map(share).fold(0.0, |sum, share| sum + share)
    }
}

fn millis(time: Duration) -> f64 {
    (time.as_secs_f64() * 10_000.0).round() / 10.0
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let config = options.file.load()?;
    let mut warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).collect();
    let lines = PlannedLine::all(&config);
    for (line, load) in
        lines.iter().map(|line| (&line.name, line.load())).filter(|(_, load)| *load > 1.0)
    {
        warnings.push(format!(
            "{line} cannot keep the rates asked of it: every scan will take about {load:.1} times as long; \
             raise `cycle`, move tags to slower scan classes, or raise the baud rate"
        ));
    }
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    print(&if options.json { to_json(&config, &lines)? } else { to_text(&config, &lines)? })
}

fn to_text(config: &Config, lines: &[PlannedLine]) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for line in lines {
        let serial = line.devices[0].config.serial;
        let serial = serial.map(|settings| format!(" at {settings}")).unwrap_or_default();
        writeln!(text, "{}{serial}: predicted load {:.0} %", line.name, 100.0 * line.load())?;
        for PlannedDevice { config: device, blocks } in &line.devices {
            writeln!(
                text,
                "  {} ({}): {} in {}",
                device.name,
                device.driver.profile().name,
                counted(device.tags.len(), "tag"),
                counted(blocks.len(), "block")
            )?;
            let row = |block: &Planned| {
                let rhythm = match block.period {
                    None => "once".into(),
                    Some(Duration::ZERO) => format!("class {}, without a pause", block.scan),
                    Some(period) => format!("every {}", humantime::format_duration(period)),
                };
                vec![
                    block.range.clone(),
                    counted(block.tags, "tag"),
                    rhythm,
                    format!("{} ms", millis(block.time)),
                ]
            };
            text += &table(&blocks.iter().take(BLOCKS_SHOWN).map(row).collect::<Vec<_>>(), "    ");
            if blocks.len() > BLOCKS_SHOWN {
                writeln!(
                    text,
                    "    and {} more; --json lists them all",
                    blocks.len() - BLOCKS_SHOWN
                )?;
            }
        }
    }
    writeln!(text, "{} is valid.", config.path.display())?;
    Ok(text)
}

fn to_json(config: &Config, lines: &[PlannedLine]) -> serde_json::Result<String> {
    #[derive(Serialize)]
    struct Report<'a> {
        lines: Vec<Value>,
        #[serde(serialize_with = "serialize_tags")]
        tags: &'a Config,
    }
    let report = Report { lines: lines.iter().map(describe_line).collect(), tags: config };
    serde_json::to_string_pretty(&report).map(|text| text + "\n")
}

/// One at a time, since a tag takes ten times as much memory as a JSON value.
fn serialize_tags<S: Serializer>(config: &Config, serializer: S) -> Result<S::Ok, S::Error> {
    let devices = config.devices.iter();
    serializer
        .collect_seq(devices.flat_map(|device| device.tags.iter().map(|tag| describe(device, tag))))
}

fn describe_line(line: &PlannedLine) -> Value {
    let blocks = line.devices.iter().flat_map(|device| {
        device.blocks.iter().map(|block| {
            json!({
                "device": device.config.name,
                "range": block.range,
                "scan": block.scan.to_string(),
                "tags": block.tags,
                "time_ms": millis(block.time),
            })
        })
    });
    json!({ "line": line.name, "load": line.load(), "blocks": blocks.collect::<Vec<_>>() })
}

fn describe(device: &DeviceConfig, tag: &Tag) -> Value {
    let details = &tag.details;
    let alarm = details.alarm.as_ref().map(|rule| {
        json!({
            "low_low": rule.low_low, "low": rule.low, "high": rule.high, "high_high": rule.high_high, "when": rule.when,
            "hysteresis": rule.hysteresis, "delay_ms": millis(rule.delay), "severity": rule.severity, "message": rule.message,
        })
    });
    json!({
        "device": device.name,
        "name": tag.name,
        "address": tag.address,
        "memory": device.driver.describe(tag.place.span),
        "bit": (tag.format.data_type.scalar == crate::tag::Scalar::Bool).then_some(tag.format.first_bit),
        "type": tag.format.data_type.to_string(),
        "scan": tag.scan.to_string(),
        "access": tag.access,
        "scale": details.scaling.map(|scaling| scaling.scale),
        "offset": details.scaling.map(|scaling| scaling.offset),
        "min": details.min,
        "max": details.max,
        "deadband": details.deadband,
        "unit": details.unit,
        "description": details.description,
        "byte_order": format!("{:?}", tag.format.order).to_lowercase(),
        "encoding": tag.format.encoding.name(),
        "history": !details.hidden_from_history,
        "opcua_type": details.is_opcua_datetime.then_some("datetime"),
        "alarm": alarm,
    })
}
