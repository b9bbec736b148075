//! Loads three logs into their topics, as JSON and in time order.

use std::path::PathBuf;
use std::sync::Arc;

use crate::config::Settings;
use crate::counts::Counts;
use crate::error::Result;
use crate::event::{Decoder, Keep, Part, Reader, Role, Stream};
use crate::source::files::{LogFiles, Logs};
use crate::source::kafka::Publisher;
use crate::source::{Arrival, Bounds, Frontier, Rejects, Source};
use crate::time::EventTime;
use crate::train::{Control, Status};

/// Records are keyed by their join key. In the counts, `used` is what was written.
pub fn produce(
    settings: &Settings,
    paths: &[Vec<PathBuf>; 3],
    partitions: Option<i32>,
    control: &Control<'_>,
) -> Result<Counts> {
    let topics = Stream::ALL.map(|stream| stream.topic(settings));
    let mut rejects = Rejects::open(settings)?;
    let files = LogFiles { paths, bounds: Bounds::ALL, keep: [Keep::Original; 3] };
    let mut logs = Logs::from(
        files.read(settings, &std::env::temp_dir(), &mut rejects, &|share| control.reading(share))?,
    );
    let publisher = Publisher::connect(settings, &topics, partitions)?;
    let mut twins = Twins::new(settings, paths)?;
    let (mut status, mut arrivals, mut frontier) =
        (Status::default(), Vec::new(), Frontier::At(EventTime::MIN));
    while frontier != Frontier::Ended {
        frontier = logs.pull(&mut arrivals, &mut status.counts, &mut rejects)?;
        for Arrival { event, .. } in arrivals.drain(..) {
            let json = event.body.part(Part::Json);
            if !twins.already_sent(event.stream, json) {
                publisher.send(
                    topics[event.stream as usize],
                    Some(event.body.part(event.stream.key())),
                    json,
                    &[],
                )?;
            }
            status.counts[event.stream].read += 1;
            status.counts[event.stream].used += 1;
        }
        status.backlog = logs.backlog();
        control.report(&status)?;
    }
    publisher.flush(control.grace())?;
    rejects.flush(control.grace()).map(|()| status.counts)
}

/// Where two kinds share their files and their topic, a line that is of both must be written once.
struct Twins {
    /// A stream, and the reader of an earlier one that it shares with.
    readers: Vec<(Stream, Reader)>,
    now: EventTime,
}

impl Twins {
    fn new(settings: &Settings, paths: &[Vec<PathBuf>; 3]) -> Result<Self> {
        let place = |stream: Stream| (stream.topic(settings), &paths[stream as usize]);
        let pairs = Stream::ALL.into_iter().flat_map(|later| Stream::ALL.map(|earlier| (earlier, later)));
        let reader = |(earlier, later)| {
            Ok((
                later,
                Reader::new(Arc::new(Decoder::new(settings, Role::Event(earlier), Keep::Nothing)?), None),
            ))
        };
        let readers = pairs
            .filter(|(earlier, later)| earlier < later && place(*earlier) == place(*later))
            .map(reader)
            .collect::<Result<_>>()?;
        Ok(Self { readers, now: EventTime::now() })
    }

    fn already_sent(&mut self, stream: Stream, json: &[u8]) -> bool {
        let mut earlier = self.readers.iter_mut().filter(|(later, _)| *later == stream);
        earlier.any(|(_, reader)| matches!(reader.read(json, self.now, &mut Vec::new()), Ok(Some(_))))
    }
}
