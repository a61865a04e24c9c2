//! Numbered labels, without an allocation for each.

/// Text with a decimal counter in it.
pub(super) struct Label {
    text: Vec<u8>,
    digits: std::ops::Range<usize>,
}

impl Label {
    /// `before`, then `0`, then `after`.
    pub fn new(before: &[&str], after: &str) -> Self {
        let before = before.concat();
        Self {
            digits: before.len()..before.len() + 1,
            text: [&before, "0", after].concat().into(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.text
    }

    pub fn increment(&mut self) {
        for digit in self.text[self.digits.clone()].iter_mut().rev() {
            if *digit < b'9' {
                *digit += 1;
                return;
            }
            *digit = b'0';
        }
        self.text.insert(self.digits.start, b'1');
        self.digits.end += 1;
    }

    /// Shows `visit` this label and those after it, `count` in all.
    pub fn take(mut self, count: u64, mut visit: impl FnMut(&[u8])) {
        for _ in 0..count {
            visit(self.bytes());
            self.increment();
        }
    }
}
