//! Tests of the real binary. They share one executable, which keeps linking short.

mod retry;
mod support;

mod balancer;
mod changes;
mod checks;
mod config;
mod databases;
mod endurance;
mod import;
mod network;
mod operate;
mod placement;
mod upgrade;
