//! Tests of the real binary. They share one executable, which keeps linking short.

mod support;

mod balancer;
mod config;
mod endurance;
mod network;
mod operate;
mod placement;
mod upgrade;
