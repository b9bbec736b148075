//! The commands that work around training: `init`, `simulate`, `compare`, `produce`, `import`, `doctor` and `forget`.

pub mod ali_ccp;
pub mod doctor;
pub mod experiments;
pub mod forget;
pub mod init;
pub mod produce;
pub mod simulate;
