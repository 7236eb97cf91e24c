//! What others ask of a line: a new configuration, a lease, a test read, a module that has dialled in.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Line, Station};
use crate::driver;
use crate::plant::{
    Command, Device, Lease, LeaseRefusal, Returned, State, WriteError, WriteFailure,
};
use crate::poll::direct::Direct;
use crate::poll::schedule::Schedule;
use crate::tag::{Cause, Tag, Value};
use crate::transport::{Port, Wire};

impl Line {
    pub(super) async fn obey(&mut self, command: Command) {
        match command {
            Command::Configure(devices) => self.configure(devices),
            Command::DialledIn(port) => self.adopt(port),
            Command::TestRead { device, tag, reply } => {
                _ = reply.send(self.test_read(&device, &tag).await)
            }
            Command::Lease { holder, reply } => self.lend(holder, reply).await,
        }
    }

    /// Returns whether the open port is still the right one.
    fn replace_stations(&mut self, devices: Vec<Arc<Device>>) -> bool {
        let same_line = devices.len() == self.stations.len()
            && devices
                .iter()
                .zip(&self.stations)
                .all(|(new, old)| new.config.connects_like(old.config()));
        if !same_line {
            self.session = driver::new_session(devices.iter().map(|device| &device.config.driver));
            self.settings = devices.first().and_then(|device| device.config.serial);
            self.other_settings = None;
            (self.schedule, self.chore) = (Schedule::new(), None);
            self.meter.restart_slip();
            self.scans.clear();
            self.stations = devices.into_iter().map(Station::new).collect();
            return false;
        }
        for (index, device) in devices.into_iter().enumerate() {
            if !Arc::ptr_eq(&device, &self.stations[index].device) {
                let was_polling = self.stations[index].polling;
                self.stop_polling(index);
                self.stations[index] = Station::new(device);
                if was_polling {
                    self.start_polling(index)
                } else {
                    self.probe_at(index, self.now())
                }
            }
        }
        true
    }

    fn configure(&mut self, devices: Vec<Arc<Device>>) {
        if !self.replace_stations(devices) {
            self.wire = None;
            self.probe_all_now();
        }
    }

    /// A module that dials again has lost its old connection, whether or not we have noticed.
    fn adopt(&mut self, port: Port) {
        self.attach(port);
        self.probe_all_now();
    }

    async fn test_read(&mut self, device: &Arc<Device>, tag: &Tag) -> Result<Value, String> {
        let index = self.place_of(device).filter(|&index| self.stations[index].polling);
        let (Some(index), Some(wire)) = (index, &mut self.wire) else {
            return Err(device
                .unavailable_reason()
                .unwrap_or("the device is not connected yet".into()));
        };
        let read =
            Direct { wire, session: &mut *self.session, device: index, config: &device.config }
                .read(tag)
                .await;
        read.unwrap_or_else(|fault| {
            self.react_to(index, &fault);
            Err(device.config.explain(&fault))
        })
    }

    /// Hands the port itself to the relay, and refuses all other use of the line until it is back.
    async fn lend(&mut self, holder: String, reply: oneshot::Sender<Result<Lease, LeaseRefusal>>) {
        if let Err(reason) = self.open().await {
            let _ = reply.send(Err(LeaseRefusal::Offline(reason)));
            return;
        }
        let Some(port) = self.wire.take().map(Wire::into_port) else { return };
        let reason = format!("{holder} is programming a PLC on this line");
        self.show_programming(&reason);
        let (give_back, mut returned) = oneshot::channel();
        let revoked = CancellationToken::new();
        let _ = reply.send(Ok(Lease {
            port,
            settings: self.settings,
            give_back,
            revoked: revoked.clone(),
        }));

        let (since, stop) = (self.now(), self.handle.stop.clone());
        let (mut redialled, mut port_is_right) = (None, true);
        let returned = loop {
            tokio::select! {
                biased;
                returned = &mut returned => break returned.ok(),
                () = stop.cancelled() => return revoked.cancel(),
                Some(job) = self.writes.recv() => {
                    job.finish(Err(WriteError::new(WriteFailure::Unavailable, format!("not sent: {reason}"))));
                }
                Some(command) = self.commands.recv() => match command {
                    Command::Configure(devices) => {
                        port_is_right &= self.replace_stations(devices);
                        self.show_programming(&reason);
                    }
                    Command::DialledIn(port) => {
                        redialled = Some(port);
                        revoked.cancel();
                    }
                    Command::TestRead { reply, .. } => _ = reply.send(Err(reason.clone())),
                    Command::Lease { reply, .. } => _ = reply.send(Err(LeaseRefusal::Held(holder.clone()))),
                },
            }
        };
        self.meter.idle += self.now() - since;

        let returned = returned.filter(|_| port_is_right);
        if let Some(Returned { settings: Some(left_at), .. }) = returned
            && Some(left_at) != self.settings
        {
            self.other_settings = Some(left_at);
        }
        if let Some(mut port) = redialled.or(returned.map(|returned| returned.port)) {
            port.discard_unsent();
            if self.settings.is_none_or(|settings| port.apply(settings).is_ok()) {
                self.attach(port);
            }
        }
        self.probe_all_now();
    }

    fn show_programming(&mut self, reason: &str) {
        for index in 0..self.stations.len() {
            self.stop_polling(index);
            let station = &mut self.stations[index];
            // The new program may have other memory.
            station.blocks.pardon_all();
            station.blocks.replan();
            self.plant.take_out_of_service(
                &station.device,
                State::Programming,
                Cause::OutOfService,
                reason,
            );
        }
    }
}
