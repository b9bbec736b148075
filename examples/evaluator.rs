//! Scores each new checkpoint of a training directory on held-out rows:
//! `cargo run --release --example evaluator -- checkpoints/shop test.jsonl`.

use postclick::{Checkpoint, Rows};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let directory = arguments.next().ok_or("usage: evaluator DIRECTORY FILE…")?;
    let rows = Rows::files(arguments)?;
    for checkpoint in Checkpoint::follow(directory) {
        let checkpoint = checkpoint?;
        let figures = checkpoint.evaluate(&rows, None)?;
        println!("step {}: CVR AUC {}", checkpoint.step(), figures["cvr"]["auc"]);
    }
    Ok(())
}
