//! Generates the Rust types of a checkpoint's binary records from their schema. It needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=schemas/checkpoint.proto");
    let descriptors = protox::compile(["checkpoint.proto"], ["schemas"])?;
    // A sorted map makes equal state give equal bytes.
    Ok(prost_build::Config::new().btree_map(["."]).compile_fds(descriptors)?)
}
