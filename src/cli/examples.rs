//! Wraps the examples in `--help`. clap would wrap a long one like prose, and it would then be pasted as two
//! commands.

use clap::Command;

const WIDTH: usize = 76;

/// Breaks each long example before a flag, as a shell allows.
pub fn wrap_examples(command: Command) -> Command {
    let help = command.get_after_help().map(ToString::to_string);
    let command = command.mut_subcommands(wrap_examples);
    let Some(help) = help else { return command };
    let lines =
        help.lines().map(|line| if line.starts_with("Example: ") { wrap_example(line) } else { line.into() });
    command.after_help(lines.collect::<Vec<_>>().join("\n"))
}

fn wrap_example(example: &str) -> String {
    match example.get(..WIDTH).and_then(|start| start.rfind(" --").or(start.rfind(" >"))).filter(|at| *at > 4)
    {
        Some(at) => format!("{} \\\n{}", &example[..at], wrap_example(&format!("   {}", &example[at..]))),
        None => example.into(),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Cli;

    #[test]
    fn each_command_has_an_example_that_can_be_pasted_from_a_narrow_terminal() {
        for command in wrap_examples(Cli::command()).get_subcommands() {
            let name = command.get_name();
            let help = command.clone().term_width(80).render_long_help().to_string();
            let example = help.split_once("Example: ").unwrap_or_else(|| panic!("{name} has no example")).1;
            let example = example.replace("\\\n", "");
            let examples = example
                .lines()
                .filter(|line| !line.is_empty())
                .map(|line| line.trim_start_matches("Example: "));
            for words in examples.map(|line| line.split_whitespace().take_while(|word| *word != ">")) {
                assert_eq!(Cli::command().try_get_matches_from(words).unwrap().subcommand_name(), Some(name));
            }
        }
    }
}
