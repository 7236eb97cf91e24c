//! The commands that set up a simulator and change it while it runs.

use std::time::Duration;

use super::{Cell, Simulator};

pub const HELP: &str = "\
Commands, given with --do or typed while it runs; each is answered with one line:
  get ADDRESS                     the raw word, byte or bit, such as DM11, D5, M3, DB1.DBW0; 2:DM11 for station 2
  set ADDRESS VALUE               VALUE is decimal or 0x hex; BCD 35 is 0x35
  fill ADDRESS COUNT FIRST STEP   a rising series of words
  ramp ADDRESS COUNT MS [MASK]    add 1 to COUNT words every MS milliseconds, within MASK
  mode [run|monitor|program|stop] show or set the mode
  fault LIST                      chances per exchange, such as drop=0.01,damage=0.01: drop, damage, cut, double,
                                  unasked, noise, late (by late_ms=1500), drip, disconnect, freeze, restart; echo; none
  silent on|off                   answer nothing
  ignore TEXT|none                answer no request that holds TEXT, such as RD, or 0300 in hex; MM,MS for either
  lose-reply TEXT                 carry out the next request that holds TEXT, and do not answer it
  hang-up-at TEXT lost|done       close the connection at the next request that holds TEXT; done: carry it out first
  deaf-after TEXT MS              hear nothing for MS milliseconds after a request that holds TEXT
  hang-up-after COUNT|none        close each connection after COUNT requests
  hang-up-when-idle MS            close each connection that has been idle for MS milliseconds
  freeze                          the open connections go half-open; new ones work
  restart                         as after a power dip
  baud RATE, latency MS           pace the line; delay each reply
  requests, writes, faults        counts so far
  Host Link: station UNIT on|off|MS (slow), battery on|off, plug-in (frames of 29 words), forced
  S7: db NUMBER BYTES, put-get on|off, pdu BYTES, jobs COUNT, max-items COUNT, status-lists on|off
  Modbus: station UNIT on|off|MS (slow), hole ADDRESS COUNT, lacks FUNCTION, max-read COUNT, exceptions on|off,
          gateway on|off (TCP: report silent units), count FUNCTION
  FINS over Ethernet: node NUMBER, max-message BYTES, refuse-handshake CODE, refuse-lists CODE, battery on|off
  MC 3E: online-change on|off, max-read WORDS, max-items COUNT, refuse-lists CODE
  Computer link: station NUMBER on|off|MS (slow), format 1|4, sum on|off, acks";

impl Cell<'_> {
    pub(super) fn get(&self, index: usize) -> Option<u32> {
        let bytes = self.bytes.get(index.checked_mul(self.width)?..)?.get(..self.width)?;
        let join = |number: u32, byte: &u8| number << 8 | u32::from(*byte);
        Some(match self.mask {
            Some(mask) => (bytes[0] & mask != 0).into(),
            None if self.low_byte_first => bytes.iter().rev().fold(0, join),
            None => bytes.iter().fold(0, join),
        })
    }

    pub(super) fn set(&mut self, index: usize, value: u32) -> Option<()> {
        let bytes = self.bytes.get_mut(index.checked_mul(self.width)?..)?.get_mut(..self.width)?;
        match self.mask {
            Some(mask) => bytes[0] = if value == 0 { bytes[0] & !mask } else { bytes[0] | mask },
            None if self.low_byte_first => {
                bytes.copy_from_slice(&value.to_le_bytes()[..self.width])
            }
            None => bytes.copy_from_slice(&value.to_be_bytes()[4 - self.width..]),
        }
        Some(())
    }
}

fn integer(text: &str) -> Option<u32> {
    match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok().or(text.parse::<i32>().ok().map(|negative| negative as u32)),
    }
}

pub(super) fn switch(word: &str) -> Option<bool> {
    matches!(word, "on" | "off").then(|| word == "on")
}

impl Simulator {
    pub fn get(&self, address: &str) -> Option<u32> {
        self.0.lock().plc.cell(&address.to_ascii_uppercase())?.get(0)
    }

    pub fn set(&self, address: &str, value: u32) -> Option<()> {
        self.update(address, 1, |_, _| value)
    }

    /// Changes `count` words at once, given each one's index and value.
    fn update(&self, address: &str, count: u32, change: impl Fn(u32, u32) -> u32) -> Option<()> {
        let mut core = self.0.lock();
        let mut cell = core.plc.cell(&address.to_ascii_uppercase())?;
        cell.get(count.checked_sub(1)? as usize)?;
        (0..count).try_for_each(|index| {
            cell.set(index as usize, change(index, cell.get(index as usize)?))
        })
    }

    fn start_ramp(&self, address: &str, count: u32, millis: u32, mask: u32) -> Option<()> {
        self.update(address, count, |_, value| value).filter(|()| millis > 0)?;
        let (simulator, address) = (self.clone(), address.to_string());
        tokio::spawn(async move {
            let mut ticks = tokio::time::interval(Duration::from_millis(millis.into()));
            ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
            loop {
                ticks.tick().await;
                simulator.update(&address, count, |_, value| {
                    value & !mask | value.wrapping_add(1) & mask
                });
            }
        });
        Some(())
    }

    pub fn command(&self, line: &str) -> Result<String, String> {
        let line = line.to_ascii_lowercase();
        let words: Vec<&str> = line.split_whitespace().collect();
        self.try_command(&words)
            .ok_or_else(|| format!("{line:?}: no such command, address or value on this model"))
    }

    fn try_command(&self, words: &[&str]) -> Option<String> {
        match *words {
            ["get", address] => return self.get(address).map(|value| value.to_string()),
            ["requests"] => return Some(self.0.lock().requests.to_string()),
            ["writes"] => return Some(self.0.lock().writes.to_string()),
            ["faults"] => return Some(self.0.lock().fault_count.to_string()),
            ["set", address, value] => self.set(address, integer(value)?)?,
            ["fill", address, count, first, step] => {
                let (first, step) = (integer(first)?, integer(step)?);
                self.update(address, integer(count)?, |index, _| {
                    first.wrapping_add(index.wrapping_mul(step))
                })?;
            }
            ["ramp", address, count, millis] => {
                self.start_ramp(address, integer(count)?, integer(millis)?, u32::MAX)?
            }
            ["ramp", address, count, millis, mask] => {
                self.start_ramp(address, integer(count)?, integer(millis)?, integer(mask)?)?
            }
            ["fault", list] => self.0.lock().faults.apply(list)?,
            ["silent", state] => self.0.lock().is_silent = switch(state)?,
            ["ignore", "none"] => self.0.lock().quirks.ignored.clear(),
            ["ignore", texts] => {
                let texts = texts.split(',').filter(|text| !text.is_empty());
                self.0.lock().quirks.ignored = texts.map(String::from).collect();
            }
            ["lose-reply", text] => self.0.lock().quirks.reply_lost = Some(text.into()),
            ["hang-up-at", text, "lost"] => self.0.lock().quirks.hang_up_before = Some(text.into()),
            ["hang-up-at", text, "done"] => {
                self.0.lock().quirks.hang_up_unanswered = Some(text.into())
            }
            ["deaf-after", text, millis] => {
                let time = Duration::from_millis(integer(millis)?.into());
                self.0.lock().quirks.deaf_after = Some((text.into(), time));
            }
            ["hang-up-after", "none"] => self.0.lock().quirks.hang_up_after = None,
            ["hang-up-after", count] => self.0.lock().quirks.hang_up_after = Some(integer(count)?),
            ["hang-up-when-idle", millis] => {
                let time = Duration::from_millis(integer(millis)?.into());
                self.0.lock().quirks.idle_limit = Some(time);
            }
            ["freeze"] => self.0.lock().generation += 1,
            ["restart"] => self.0.lock().restart(),
            ["baud", rate] => {
                self.0.lock().baud =
                    Some(integer(rate).filter(|&rate| rate >= 50).map(|rate| (rate, rate))?)
            }
            ["latency", millis] => {
                self.0.lock().latency = Duration::from_millis(integer(millis)?.into())
            }
            _ => return self.0.lock().plc.command(words),
        }
        Some("ok".into())
    }
}
