#![no_main]

// The first run makes the server's key, which must not count as an input that is too slow.
libfuzzer_sys::fuzz_target!(init: { plcgate::fuzz::opcua(&[]); }, |input: &[u8]| {
    plcgate::fuzz::opcua(input);
});
