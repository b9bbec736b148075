//! Generates the Rust types of a checkpoint's binary records from their schema.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=schemas/checkpoint.proto");
    let descriptors = protox::compile(["checkpoint.proto"], ["schemas"])?;
    // A sorted map makes equal state give equal bytes.
    prost_build::Config::new().btree_map(["."]).compile_fds(descriptors)?;
    Ok(())
}
