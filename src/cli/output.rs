//! Where rows are written, and in which format.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use flate2::write::GzEncoder;

use crate::config::Settings;
use crate::ingest::format::TableConverter;
use crate::types::{Error, IoContext, Result, built_without};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum OutputFormat {
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    Csv,
    Tsv,
    #[value(alias = "pq")]
    Parquet,
}

#[derive(Args)]
pub struct OutputFlags {
    /// Write the rows here instead of to stdout. Its ending gives the format, and then .gz or .zst
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The format, whatever the file's ending [default: jsonl]
    #[arg(long, value_enum)]
    format: Option<OutputFormat>,
}

/// A function that writes all the output rows, as JSON lines, to the writer that it is given.
pub type JsonLinesCallback<'a> = &'a mut dyn FnMut(&mut dyn Write) -> io::Result<()>;

/// The destination of a command's rows: a file that is open but not yet truncated, or stdout.
pub struct OutputFile {
    pub name: PathBuf,
    file: Option<File>,
    format: OutputFormat,
    /// The dotted field names that get a column of their own in CSV and Parquet. See [`TableConverter`].
    paths: Vec<String>,
    last: Vec<String>,
}

impl OutputFlags {
    pub fn path(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != Path::new("-"))
    }

    /// Opens the output. It fails if the file cannot be written, or is one of the inputs. `last` names the
    /// fields that every row ends with.
    pub fn open<'a>(
        &self,
        mut inputs: impl Iterator<Item = &'a PathBuf>,
        settings: &Settings,
        last: Vec<String>,
    ) -> Result<OutputFile> {
        let real = self.path().and_then(|path| path.canonicalize().ok());
        if real.is_some() && inputs.any(|path| path.canonicalize().ok() == real) {
            return Err(Error::Settings("--output is one of the inputs; choose another file".into()));
        }
        let name = self.path().unwrap_or(Path::new("stdout"));
        let endings = name.file_name().unwrap_or_default().to_string_lossy();
        let named =
            endings.split('.').skip(1).filter_map(|ending| OutputFormat::from_str(ending, true).ok()).last();
        let format = self.format.or(named).unwrap_or(OutputFormat::Jsonl);
        if format == OutputFormat::Parquet && !cfg!(feature = "parquet") {
            return Err(Error::Settings(format!("cannot write Parquet: {}", built_without("parquet"))));
        }
        let open =
            |path| File::options().create(true).write(true).truncate(false).open(path).at("create", path);
        let others = settings.exposure.time.iter().chain(&settings.exposure.weight).cloned();
        let paths = settings.fields_of_features().into_iter().chain(others).collect();
        Ok(OutputFile { name: name.into(), file: self.path().map(open).transpose()?, format, paths, last })
    }
}

impl OutputFile {
    pub fn write(mut self, lines: JsonLinesCallback<'_>) -> io::Result<()> {
        let Some(mut file) = self.file.take() else { return self.convert(lines, &mut io::stdout()) };
        if file.metadata()?.len() > 0 {
            file.set_len(0)?;
        }
        match self
            .name
            .extension()
            .filter(|_| self.format != OutputFormat::Parquet)
            .and_then(|ending| ending.to_str())
        {
            Some("gz") => {
                let mut packed = GzEncoder::new(file, flate2::Compression::fast());
                self.convert(lines, &mut packed).and_then(|()| packed.try_finish())
            }
            Some("zst" | "zstd") => {
                let mut packed = zstd::Encoder::new(file, 1)?;
                self.convert(lines, &mut packed).and_then(|()| packed.do_finish())
            }
            _ => self.convert(lines, &mut file),
        }
    }

    fn convert(&self, lines: JsonLinesCallback<'_>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        if self.format == OutputFormat::Jsonl {
            return lines(out);
        }
        let mut spool = BufWriter::new(tempfile::tempfile()?);
        lines(&mut spool)?;
        let last: Vec<_> = self.last.iter().map(String::as_str).collect();
        let table = TableConverter::new(spool.into_inner()?, &self.paths, &last)?;
        match self.format {
            #[cfg(feature = "parquet")]
            OutputFormat::Parquet => table.write_parquet(out).and_then(|()| out.flush()),
            format => table.write_table(if format == OutputFormat::Tsv { '\t' } else { ',' }, out),
        }
    }
}
