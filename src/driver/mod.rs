//! The PLC families. Addresses and frames are pure; each family's `session` holds its rules of conversation.

pub mod fx;
pub mod hostlink;
mod located;
mod lockstep;
mod patience;
mod profile;
pub mod s7;
mod session;

use crate::tag::{Area, DataType, Span};

pub use located::Located;
pub use profile::{Family, Profile};
pub use session::{
    Fault, Identity, Mode, ReadJob, Refusal, RefusalScope, Reply, Session, Write, WriteFault,
    WriteLimits, WriteTerms,
};

const WHOLE_WORD_ONLY: &str = "the protocol can only write the whole word here, which would undo what the program \
                               changes in it meanwhile; if that is safe, set read_modify_write = true for the device";

/// One device's model and protocol settings.
#[derive(Clone, Debug, PartialEq)]
pub enum Driver {
    HostLink(hostlink::Station),
    Fx(fx::Cpu),
    S7(s7::Cpu),
}

/// What reading one area costs on a serial line, in characters both ways.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FrameCosts {
    pub request: u32,
    pub per_byte: u32,
    /// The most that one reply frame holds.
    pub max_bytes: u32,
    pub split: Option<SplitReply>,
    pub scatter: Option<ScatterRead>,
}

/// A reply that goes on in further frames, which is cheaper than asking again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SplitReply {
    pub later_frame_bytes: u32,
    pub per_later_frame: u32,
    pub max_bytes: u32,
}

/// One request for a list of single words.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScatterRead {
    pub request: u32,
    pub per_word: u32,
    pub max_words: u32,
}

/// What one S7 job may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobLimits {
    pub pdu: u32,
    pub max_items: u32,
}

impl Driver {
    pub fn profile(&self) -> &Profile {
        match self {
            Self::HostLink(station) => &station.profile,
            Self::Fx(cpu) => &cpu.profile,
            Self::S7(cpu) => &cpu.profile,
        }
    }

    pub fn locate(&self, address: &str, data_type: Option<DataType>) -> Result<Located, String> {
        let located = located::compact(address).and_then(|compact| match (self, data_type) {
            (Self::S7(cpu), _) => cpu.locate(&compact, data_type),
            (_, Some(data_type)) if data_type.scalar.is_s7_only() => {
                Err(format!("{data_type} is a type of the S7"))
            }
            (Self::HostLink(station), _) => station.locate(&compact, data_type),
            (Self::Fx(cpu), _) => cpu.locate(&compact, data_type),
        });
        located.map_err(|problem| format!("{address:?}: {problem}"))
    }

    /// The span as the vendor writes it, such as `DM10-DM39`.
    pub fn describe(&self, span: Span) -> String {
        let (first, last) = match self {
            Self::HostLink(station) => station.ends(span),
            Self::Fx(_) => fx::ends(span),
            Self::S7(_) => s7::ends(span),
        };
        if first == last { first } else { format!("{first}-{last}") }
    }

    /// None for S7, where `job_limits` applies.
    pub fn frame_costs(&self, area: Area) -> Option<FrameCosts> {
        match self {
            Self::HostLink(station) => Some(station.frame_costs(area)),
            Self::Fx(cpu) => Some(cpu.frame_costs(area)),
            Self::S7(_) => None,
        }
    }

    /// The span with one word more, where that gives its reply another shape; see `lockstep`.
    pub fn padded(&self, span: Span) -> Option<Span> {
        match self {
            Self::HostLink(station) => station.padded(span),
            Self::Fx(cpu) => cpu.padded(span),
            Self::S7(_) => None,
        }
    }

    /// Whether models of the family give the same address to different memory. A profile without an
    /// `identity` is a user's own, for a PLC that we know nothing about.
    pub fn depends_on_model(&self) -> bool {
        self.profile().identity.is_some()
            && match self {
                Self::HostLink(_) => true,
                Self::Fx(cpu) => cpu.map != fx::Map::Classic && !cpu.has_explicit_map,
                Self::S7(_) => false,
            }
    }

    /// The limits to plan with until the session has negotiated its own.
    pub fn job_limits(&self) -> Option<JobLimits> {
        match self {
            Self::S7(cpu) => Some(cpu.limits_at(cpu.profile.pdu.unwrap_or(240))),
            _ => None,
        }
    }

    /// Who is being asked, and what to check when there is no reply.
    pub fn silence_advice(&self) -> (String, &'static str) {
        match self {
            Self::HostLink(station) => (
                format!("station {}", station.unit),
                "check the cable and the PLC's Host Link settings",
            ),
            Self::Fx(_) => ("the PLC".into(), "check the programming cable and the baud rate"),
            Self::S7(_) => ("the PLC".into(), "check the network, and the rack and slot"),
        }
    }
}

/// Starts the conversation with the devices of one line, which are all of one family.
pub fn new_session<'a>(drivers: impl IntoIterator<Item = &'a Driver>) -> Box<dyn Session> {
    let mut stations = Vec::new();
    for driver in drivers {
        match driver {
            Driver::HostLink(station) => stations.push(station.clone()),
            Driver::Fx(cpu) => return Box::new(fx::FxSession::new(cpu.clone())),
            Driver::S7(cpu) => return Box::new(s7::S7Session::new(cpu.clone())),
        }
    }
    Box::new(hostlink::HostLinkSession::new(stations))
}

/// The span with `unit` bytes more, at its end or else at its start, if the PLC has them.
fn pad(span: Span, unit: u32, exists: impl Fn(Span) -> bool) -> Option<Span> {
    let forward = Span { len: span.len + unit, ..span };
    let backward = span.offset.checked_sub(unit).map(|offset| Span { offset, ..forward });
    [Some(forward), backward].into_iter().flatten().find(|&padded| exists(padded))
}

/// Digits only: `str::parse` would also take a sign.
fn parse_number(text: &str, radix: u32) -> Option<u32> {
    let digits_only = text.chars().all(|c| c.is_digit(radix));
    u32::from_str_radix(text, radix).ok().filter(|&number| digits_only && number < 1 << 24)
}

/// Splits `DM100.05` into `DM` and `100.05`.
fn split_prefix(address: &str) -> (&str, &str) {
    address.split_at(address.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(address.len()))
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

/// Upper case only, as the PLCs send it.
fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let digit =
        |c: u8| b"0123456789ABCDEF".iter().position(|&digit| digit == c).map(|value| value as u8);
    text.chunks(2).map(|pair| Some(digit(pair[0])? << 4 | digit(*pair.get(1)?)?)).collect()
}

/// Text from a PLC, safe to show.
fn printable(bytes: &[u8]) -> String {
    let shown = |&byte: &u8| if byte.is_ascii_graphic() { char::from(byte) } else { ' ' };
    bytes.iter().take_while(|&&byte| byte != 0).map(shown).collect::<String>().trim().into()
}
