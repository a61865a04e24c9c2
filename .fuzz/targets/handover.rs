//! A handover message is refused, or means the same to the process after the next.
#![no_main]

use ringlb::decoders::handover_message;

libfuzzer_sys::fuzz_target!(|json: &[u8]| {
    let Ok(message) = handover_message(json) else {
        return;
    };
    let again = handover_message(&serde_json::to_vec(&message).unwrap()).unwrap();
    let [first, second] = [message, again].map(|message| {
        let mut value = serde_json::to_value(message).unwrap();
        // serde_json may read a fraction one unit in the last place off.
        value
            .pointer_mut("/state/started_at")
            .map(|time| time.take());
        value
    });
    assert_eq!(first, second);
});
