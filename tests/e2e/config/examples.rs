//! Every complete example in the manual passes `ringlb check`.

use std::fs;
use std::path::{Path, PathBuf};

use super::check;

fn pages(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| pages(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.is_file() && path.extension() == Some("md".as_ref()) => vec![path.into()],
        Err(_) => Vec::new(),
    }
}

#[test]
fn examples_in_the_docs_are_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut checked = 0;
    for page in [pages(&root.join("README.md")), pages(&root.join("docs"))].concat() {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text
            .split("```toml")
            .skip(1)
            .filter_map(|rest| rest.split("```").next());
        for example in blocks.filter(|block| block.contains("[[listener]]")) {
            let output = check(example);
            assert_eq!(
                output.code,
                Some(0),
                "{}:\n{}",
                page.display(),
                output.stderr
            );
            checked += 1;
        }
    }
    assert!(checked > 0);
}

#[test]
fn the_shipped_file_is_valid() {
    let summary = check(include_str!("../../../lb.toml")).success();
    assert_eq!(
        summary,
        "lb.toml is valid: 1 listener, 1 pool, 3 upstreams\n"
    );
}
