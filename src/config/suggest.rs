//! "Did you mean?"

/// Comparing costs the product of two lengths, and nobody mistypes a longer word.
const LONGEST: usize = 64;

/// The candidate nearest to `word`, if one is near enough to be what was meant.
pub fn suggest<'a>(word: &str, among: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > LONGEST {
        return None;
    }
    let word = folded(word);
    // Any one letter is one edit from any other.
    let near_enough = (word.len() / 3).max(usize::from(word.len() > 1));
    among
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST)
        .filter_map(|candidate| {
            let other = folded(candidate);
            let distance = strsim::osa_distance(&word, &other);
            let extends = word.len().min(other.len()) >= 4
                && (other.starts_with(&word) || word.starts_with(&other));
            (distance <= near_enough || extends).then_some((distance, candidate))
        })
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// A word without the differences that do not count: letter case, and `_` for `-`.
pub(super) fn folded(word: &str) -> String {
    word.trim().to_lowercase().replace('_', "-")
}
