//! What `/proc` says of a process.

use std::fs;

pub struct Process {
    pub pid: u32,
    /// Cut to 15 bytes by the kernel.
    pub name: String,
    state: char,
    pub parent: u32,
    pub session: u32,
    started: u64,
}

impl Process {
    pub fn read(pid: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let (name, fields) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let fields: Vec<_> = fields.split(' ').collect();
        Some(Self {
            pid,
            name: name.into(),
            state: fields.first()?.parse().ok()?,
            parent: fields.get(1)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
        })
    }

    pub fn is_asleep(&self) -> bool {
        self.state == 'S'
    }

    /// Looks again. The start time tells it from a later process with the same id.
    pub fn still_runs(&self) -> bool {
        Self::read(self.pid)
            .is_some_and(|now| now.started == self.started && !matches!(now.state, 'Z' | 'X'))
    }

    /// Oldest first.
    pub fn children(&self) -> Vec<u32> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut children: Vec<_> = entries
            .filter_map(|entry| Self::read(entry.file_name().to_str()?.parse().ok()?))
            .filter(|process| process.parent == self.pid)
            .collect();
        children.sort_unstable_by_key(|child| (child.started, child.pid));
        children.iter().map(|child| child.pid).collect()
    }
}
