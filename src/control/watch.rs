//! Notices saves of the config file.
