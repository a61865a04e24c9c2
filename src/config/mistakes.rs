//! Collects a file's mistakes, so that one run reports them all.

use std::cell::RefCell;
use std::ops::Range;

use super::diagnostic::{Fault, Result};
use super::limits::MAX_MISTAKES;

#[derive(Default)]
pub(super) struct Mistakes {
    found: RefCell<Vec<Fault>>,
    muted: RefCell<Vec<Range<usize>>>,
}

impl Mistakes {
    /// A table may be read more than once, so a mistake that is known already is left out.
    pub fn add(&self, fault: Fault) {
        let is_within = |muted: &Range<usize>| {
            let span = fault.span.as_ref();
            span.is_some_and(|span| muted.contains(&span.start))
        };
        let is_news = !fault.is_reported()
            && !self.is_full()
            && !self.muted.borrow().iter().any(is_within)
            && !self.found.borrow().contains(&fault);
        if is_news {
            self.found.borrow_mut().push(fault);
        }
    }

    /// Leaves out all further mistakes in this part of the text. Report one for it first.
    pub fn mute(&self, span: Range<usize>) {
        if !self.is_full() {
            self.muted.borrow_mut().push(span);
        }
    }

    /// Notes the mistake, if there is one, and lets the caller go on.
    pub fn note<T>(&self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|fault| self.add(fault)).ok()
    }

    /// Like `collect`, but it goes on after a mistake.
    pub fn collect<T>(&self, outcomes: impl Iterator<Item = Result<T>>) -> Result<Vec<T>> {
        let (mut items, mut is_whole) = (Vec::new(), true);
        for outcome in outcomes {
            match self.note(outcome) {
                Some(item) => items.push(item),
                None => is_whole = false,
            }
            if self.is_full() {
                return Err(Fault::reported());
            }
        }
        is_whole.then_some(items).ok_or_else(Fault::reported)
    }

    /// Whether to stop looking. Advice takes time, and a file can hold a million mistakes.
    pub fn is_full(&self) -> bool {
        self.found.borrow().len() >= MAX_MISTAKES
    }

    /// In the order of the file. Those about the file as a whole come last.
    pub fn take(&self) -> Vec<Fault> {
        let mut faults = self.found.take();
        faults.sort_by_key(|fault| fault.span.as_ref().map_or(usize::MAX, |span| span.start));
        faults
    }
}
