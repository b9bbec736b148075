//! Tests that drive the binary. They form one target, so that they link once.

#![allow(clippy::unwrap_used)]

mod awkward_data;
mod backtests;
mod bad_input;
mod buckets;
mod comparing;
mod compatibility;
mod computed;
mod crashes;
mod delays;
mod disks;
mod editions;
mod features;
mod files;
mod forgetting;
mod goals;
mod health;
mod importing;
mod init;
mod init_doubts;
mod init_shapes;
mod kafka;
mod kafka_faults;
mod layout;
mod learning;
mod manual;
mod misreadings;
mod multitask;
mod newer_release;
mod ranking;
mod readers;
mod reports;
mod resuming;
mod server_limits;
mod serving;
mod shapes;
mod side_tables;
mod support;
mod trackers;
mod upstream;
mod workers;
