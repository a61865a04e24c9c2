//! A short, seeded run of what the fuzz targets do. `RINGLB_MUTATIONS` sets the rounds for each seed file.

use super::invariants::assert_sound;
use super::*;

#[test]
fn damaged_configs_give_a_valid_file_or_a_plain_error() {
    let seeds = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(".fuzz/seeds");
    let rounds = std::env::var("RINGLB_MUTATIONS").map_or(40, |count| count.parse().unwrap());
    for kind in ["haproxy", "nginx"] {
        let mut still_converted = 0;
        for entry in fs::read_dir(seeds.join(kind)).unwrap() {
            let seed = fs::read(entry.unwrap().path()).unwrap();
            assert!(assert_sound(&seed) > 0, "{}", seed.escape_ascii());
            let words: Vec<&[u8]> = seed.split_inclusive(u8::is_ascii_whitespace).collect();
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..rounds {
                let mut damaged = words.clone();
                for _ in 0..random.usize(1..4) {
                    let odd: [&[u8]; 8] = [
                        b"",
                        b"\"",
                        b"\\",
                        b"\n",
                        b"$",
                        b"\xff",
                        b"0 ",
                        b"4294967295 ",
                    ];
                    let pieces = if random.bool() { &odd[..] } else { &words };
                    damaged[random.usize(..words.len())] = random.choice(pieces).unwrap();
                }
                still_converted += assert_sound(&damaged.concat()).min(1);
            }
        }
        assert!(still_converted > 10, "{kind}: {still_converted}");
    }
}
