//! A request on the control socket is refused, or means the same when it is written again.
#![no_main]

use ringlb::decoders::control_request;

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    if let Ok(request) = control_request(line) {
        let written = serde_json::to_vec(&request).unwrap();
        assert!(!written.contains(&b'\n'));
        let again = control_request(&written).unwrap();
        assert_eq!(serde_json::to_vec(&again).unwrap(), written);
    }
});
