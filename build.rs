//! Generates the Rust types of a checkpoint's binary records from their schema, and compiles the GPU's kernels.

use std::env;
use std::error::Error;
use std::path::Path;
use std::process::Command;

const KERNELS: &str = "src/model/classic/towers/candle/kernels.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=schemas/checkpoint.proto");
    let descriptors = protox::compile(["checkpoint.proto"], ["schemas"])?;
    // A sorted map makes equal state give equal bytes.
    prost_build::Config::new().btree_map(["."]).compile_fds(descriptors)?;

    println!("cargo::rerun-if-changed={KERNELS}");
    cc::Build::new().file(KERNELS).std("c11").flag("-ffp-contract=off").try_compile("postclick_kernels")?;
    if env::var_os("CARGO_FEATURE_CUDA").is_some() {
        // The driver compiles this PTX for whichever GPU it finds.
        let ptx = Path::new(&env::var("OUT_DIR")?).join("kernels.ptx");
        let compiled =
            Command::new("nvcc").args(["--ptx", "--x", "cu", KERNELS, "--output-file"]).arg(&ptx).status();
        if !compiled.map_err(|error| format!("cannot run nvcc: {error}"))?.success() {
            return Err(format!("nvcc cannot compile {KERNELS}").into());
        }
    }
    Ok(())
}
