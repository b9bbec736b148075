//! Where rows are written, and in which format.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use flate2::write::GzEncoder;

use crate::config::Settings;
use crate::ingest::format::Sheet;
use crate::types::{Doing, Error, Result};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    Csv,
    Tsv,
    #[value(alias = "pq")]
    Parquet,
}

#[derive(Args)]
pub struct Output {
    /// Write the rows here instead of to stdout. Its ending gives the format, and then .gz or .zst
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The format, whatever the file's ending [default: jsonl]
    #[arg(long, value_enum)]
    format: Option<Format>,
}

/// Hands over JSON lines.
pub type Lines<'a> = &'a mut dyn FnMut(&mut dyn Write) -> io::Result<()>;

pub struct Destination {
    pub name: PathBuf,
    file: Option<File>,
    format: Format,
    /// For [`Sheet`].
    paths: Vec<String>,
    last: &'static [&'static str],
}

impl Output {
    pub fn path(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != Path::new("-"))
    }

    /// Fails if the file cannot be written, or is one of the inputs. Every row has the fields `last`.
    pub fn open<'a>(
        &self,
        mut inputs: impl Iterator<Item = &'a PathBuf>,
        settings: &Settings,
        last: &'static [&'static str],
    ) -> Result<Destination> {
        let real = self.path().and_then(|path| path.canonicalize().ok());
        if real.is_some() && inputs.any(|path| path.canonicalize().ok() == real) {
            return Err(Error::Settings("--output is one of the inputs; choose another file".into()));
        }
        let name = self.path().unwrap_or(Path::new("stdout"));
        let endings = name.file_name().unwrap_or_default().to_string_lossy();
        let named =
            endings.split('.').skip(1).filter_map(|ending| Format::from_str(ending, true).ok()).last();
        let format = self.format.or(named).unwrap_or(Format::Jsonl);
        let open =
            |path| File::options().create(true).write(true).truncate(false).open(path).at("create", path);
        let paths = settings.features.keys().chain(settings.exposure.time.iter()).cloned().collect();
        Ok(Destination { name: name.into(), file: self.path().map(open).transpose()?, format, paths, last })
    }
}

impl Destination {
    pub fn write(mut self, lines: Lines<'_>) -> io::Result<()> {
        let Some(mut file) = self.file.take() else { return self.convert(lines, &mut io::stdout()) };
        if file.metadata()?.len() > 0 {
            file.set_len(0)?;
        }
        match self
            .name
            .extension()
            .filter(|_| self.format != Format::Parquet)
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

    fn convert(&self, lines: Lines<'_>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        if self.format == Format::Jsonl {
            return lines(out);
        }
        let mut spool = BufWriter::new(tempfile::tempfile()?);
        lines(&mut spool)?;
        let sheet = Sheet::new(spool.into_inner()?, &self.paths, self.last)?;
        match self.format {
            Format::Parquet => sheet.write_parquet(out).and_then(|()| out.flush()),
            format => sheet.write_table(if format == Format::Tsv { '\t' } else { ',' }, out),
        }
    }
}
