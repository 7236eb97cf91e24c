//! The plant as the subscription engine sees it.

use std::cell::OnceCell;
use std::sync::{Arc, Weak};

use super::Space;
use crate::history::SeriesId;
use crate::opcua::datum::Datum;
use crate::opcua::session::User;
use crate::opcua::subscriptions::{Attribute, Source, TagValue};
use crate::opcua::value::Kind;
use crate::plant::{Catalog, Device};
use crate::tag::{Bad, Cause, Sample};
use crate::time::Timestamp;

#[derive(Clone, Copy)]
struct Place {
    device: u32,
    tag: u32,
}

struct Table {
    devices: Vec<Arc<Device>>,
    by_series: Vec<Option<Place>>,
}

impl Table {
    fn new(catalog: &Catalog) -> Self {
        let devices: Vec<_> = catalog.values().cloned().collect();
        let last = devices.iter().flat_map(|device| &device.series).max();
        let mut by_series = vec![None; last.map_or(0, |&last| last as usize + 1)];
        for (device, each) in (0..).zip(&devices) {
            for (tag, &series) in (0..).zip(&each.series) {
                by_series[series as usize] = Some(Place { device, tag });
            }
        }
        Self { devices, by_series }
    }
}

/// Finds a tag by its series, which outlasts reloads. It is made when it is first needed.
#[derive(Default)]
pub struct TagIndex {
    catalog: Weak<Catalog>,
    table: OnceCell<Table>,
}

impl TagIndex {
    pub fn view<'a>(&'a mut self, space: &'a Space) -> impl Source + 'a {
        if self.catalog.as_ptr() != Arc::as_ptr(&space.catalog) {
            *self = Self { catalog: Arc::downgrade(&space.catalog), table: OnceCell::new() };
        }
        View { space, table: &self.table }
    }
}

struct View<'a> {
    space: &'a Space,
    table: &'a OnceCell<Table>,
}

impl Source for View<'_> {
    fn clock(&self) -> Timestamp {
        Timestamp::now()
    }

    fn tag(&self, series: SeriesId) -> TagValue {
        let table = self.table.get_or_init(|| Table::new(&self.space.catalog));
        let Some(place) = table.by_series.get(series as usize).copied().flatten() else {
            let reading = Err(Bad::new(Cause::OutOfService, "the tag was removed"));
            return TagValue {
                sample: Sample { time: self.clock(), reading },
                kind: None,
                version: 0,
            };
        };
        let device = &table.devices[place.device as usize];
        let live = device.live(place.tag);
        let is_unread = |bad: &Arc<Bad>| matches!(bad.cause, Cause::Waiting | Cause::WriteOnly);
        let is_initial = live.position == 0 && live.sample.reading.as_ref().is_err_and(is_unread);
        TagValue {
            sample: live.sample,
            kind: Some(Kind::of(device.tag(place.tag))),
            version: if is_initial { 0 } else { live.position + 1 },
        }
    }

    fn poll(&self, attribute: &Attribute, user: &User) -> Datum {
        let role = user.role(self.space.server.config.anonymous);
        let read = || {
            let role = role.ok_or(opcua_types::StatusCode::BadUserAccessDenied)?;
            self.space.read(&self.space.find(&attribute.node)?, attribute.id, role)
        };
        read().unwrap_or_else(|status| Datum::bad(status, self.clock()))
    }
}
