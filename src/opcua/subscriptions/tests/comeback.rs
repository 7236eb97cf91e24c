//! A client that is back on a new channel, and may have missed messages.

use super::*;

/// Message 1 is sent but not acknowledged, and the value 2 is due.
fn back_after_a_loss() -> Bench {
    let mut bench = Bench::with(Timing::revised(60_000.0, 10, 1000, 0, 0));
    bench.set(1, 1);
    bench.monitor(1, parameters(1, 0.0, 5));
    bench.pass(60_000);
    assert_eq!(bench.fetch(SESSION).len(), 1);
    bench.set(1, 2);
    bench.pass(60_000);
    bench.engine.wait_for_republish(SESSION, bench.world.now);
    bench.engine.take_woken();
    assert!(bench.fetch(SESSION).is_empty());
    bench
}

fn assert_goes_on(bench: &mut Bench, after: Millis) {
    bench.pass(after);
    assert!(bench.engine.take_woken().contains(&SESSION));
    assert_eq!(bench.fetch(SESSION)[0].values, [good(1, 2)]);
}

#[test]
fn new_messages_wait_a_second_for_republish() {
    let mut bench = back_after_a_loss();
    bench.pass(999);
    assert!(bench.fetch(SESSION).is_empty());
    assert_goes_on(&mut bench, 1);
}

#[test]
fn the_wait_lasts_until_the_client_finds_no_more() {
    let mut bench = back_after_a_loss();
    for _ in 0..3 {
        bench.pass(900);
        assert!(bench.fetch(SESSION).is_empty());
        bench.engine.note_republish(SESSION, bench.id, true, bench.world.now);
    }
    bench.engine.take_woken();
    bench.engine.note_republish(SESSION, bench.id, false, bench.world.now);
    assert_goes_on(&mut bench, 0);
}

#[test]
fn a_client_that_has_missed_nothing_does_not_wait() {
    let mut bench = back_after_a_loss();
    bench.engine.acknowledge(SESSION, bench.id, 1);
    assert_eq!(bench.fetch(SESSION)[0].values, [good(1, 2)]);
}
