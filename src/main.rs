//! The `postclick` command.

/// Events are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    // This skips the C library's exit handlers, which would tear OpenSSL down under any Kafka client that is
    // still closing.
    signal_hook::low_level::exit(postclick::run().into());
}
