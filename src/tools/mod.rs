//! The commands that work around training: `init`, `simulate`, `compare`, `produce` and `import`.

pub mod ali_ccp;
pub mod compare;
pub mod doctor;
pub mod init;
pub mod produce;
pub mod simulate;
