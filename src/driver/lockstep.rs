//! Guards a protocol whose replies do not say which request they answer.
//!
//! Two things put replies out of step with requests. A late reply follows a time-out, which we notice.
//! A doubled frame gives no sign except that it equals the frame before it, as honest replies often do.
//! So after two equal frames we go on only while the replies change nothing; the first one that would
//! change a value is read again after resynchronising. Static data then costs nothing extra.

/// Being one reply behind goes unnoticed for at most this many reads that change nothing.
const MAX_DOUBTFUL_REPLIES: u32 = 100;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Doubt {
    #[default]
    None,
    /// We may be behind, but every request since has been the same one.
    SameRequest,
    OtherRequest,
}

#[derive(Default)]
pub struct Lockstep {
    in_step: bool,
    last_request: Vec<u8>,
    last_reply: Vec<u8>,
    doubt: Doubt,
    doubtful_replies: u32,
    after_write: bool,
}

impl Lockstep {
    pub fn in_step(&self) -> bool {
        self.in_step
    }

    /// A doubled confirmation of one write must not confirm the next.
    pub fn ready_for_write(&self) -> bool {
        self.in_step && !self.after_write
    }

    pub fn lose(&mut self) {
        self.in_step = false;
    }

    /// An unmistakable reply has arrived, so everything before it has too.
    pub fn regain(&mut self, reply: &[u8]) {
        *self = Self { in_step: true, last_reply: reply.to_vec(), ..Self::default() };
    }

    pub fn write_confirmed(&mut self) {
        self.after_write = true;
    }

    /// Whether a well-formed reply of the expected length may be taken as the answer to `request`.
    pub fn accepts(&mut self, request: &[u8], reply: &[u8], changes_nothing: bool) -> bool {
        if reply.len() != self.last_reply.len() {
            // A frame that was still owed would have come first, and with the old length.
            self.doubt = Doubt::None;
            self.doubtful_replies = 0;
        } else if reply == self.last_reply && self.doubt == Doubt::None {
            self.doubt = Doubt::SameRequest;
        }
        if self.doubt != Doubt::None {
            self.doubtful_replies += 1;
            if request != self.last_request {
                self.doubt = Doubt::OtherRequest;
            }
        }
        request.clone_into(&mut self.last_request);
        reply.clone_into(&mut self.last_reply);
        self.after_write = false;

        let accepted = changes_nothing || self.doubt != Doubt::OtherRequest;
        if !accepted || self.doubtful_replies >= MAX_DOUBTFUL_REPLIES {
            self.lose();
        }
        accepted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_step() -> Lockstep {
        let mut step = Lockstep::default();
        step.regain(b"");
        step
    }

    #[test]
    fn a_copy_of_the_last_reply_cannot_change_another_block() {
        let mut step = in_step();
        assert!(step.accepts(b"A", b"11", false));
        assert!(!step.accepts(b"B", b"11", false));
        assert!(!step.in_step());
    }

    #[test]
    fn doubt_outlives_the_equal_frames() {
        let mut step = in_step();
        assert!(step.accepts(b"A", b"11", false));
        assert!(step.accepts(b"A", b"11", true));
        assert!(step.accepts(b"A", b"12", false));
        assert!(!step.accepts(b"B", b"13", false));
    }

    #[test]
    fn blocks_that_stay_equal_cost_nothing_and_another_length_ends_the_doubt() {
        let mut step = in_step();
        for request in [b"A", b"B", b"C"] {
            assert!(step.accepts(request, b"00", true));
        }
        assert!(step.accepts(b"D", b"1234", false));
        assert!(step.in_step());
    }
}
