//! Takes one worker's share out of the join that another number of workers saved.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Saved;
use super::clicks::Open;
use super::conversions::Held;
use super::indexed_queue::{Ledger, Record};
use super::routing::Routes;
use super::skew_buffer::Guest;
use crate::comm::Crew;
use crate::config;
use crate::state::{Changes, Shelf, keys};
use crate::types::{Body, Part, Result};

/// Writes to `target` what [`Join::open`](super::Join::open) needs, apart from the records that all workers share.
pub fn redeal(
    rules: config::Join,
    routes: Routes,
    parts: &[Arc<dyn Shelf>],
    target: &Arc<dyn Shelf>,
    crew: &Crew,
) -> Result<()> {
    let saved = parts
        .iter()
        .filter_map(|part| part.unpack(keys::JOIN).transpose())
        .collect::<Result<Vec<Saved>>>()?;
    let Some(Saved { clock, holds, .. }) = saved.first() else { return Ok(()) };
    let guests = |of: fn(&Saved) -> &Vec<Guest>| {
        let all = saved
            .iter()
            .enumerate()
            .flat_map(|(part, saved)| of(saved).iter().map(move |guest| (part, guest)));
        let mut own: Vec<_> = all.filter(|(_, guest)| crew.owns(&guest.key)).collect();
        own.sort_by_key(|(_, guest)| guest.time);
        own
    };
    let (clicks, budget) = (guests(|saved| &saved.clicks), rules.memory.0 / 2);

    // A click that waits knows its exposure by a number, which changes.
    let mut renumbered: HashMap<_, _> =
        clicks.iter().filter_map(|(part, click)| Some(((*part, click.partner?), None))).collect();
    let mut open = Ledger::open(target, keys::OPEN_PAGES, routes.indexed(), budget, 0..0)?;
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.open.clone()));
    let order = |record: &Record<Open>| (record.time, record.body.keys().to_vec());
    merge(stored, keys::OPEN_PAGES, order, |place, record| {
        if crew.owns(routes.window_key(&record.body)) {
            let number = open.push(record.time, record.body, record.state)?;
            renumbered.entry(place).and_modify(|new| *new = Some(number));
        }
        Ok(())
    })?;
    let renumber = |(part, click): (usize, &Guest)| Guest {
        partner: click.partner.and_then(|partner| renumbered[&(part, partner)]),
        ..click.clone()
    };

    let mut clicked = Ledger::open(target, keys::CLICKED_PAGES, &[Part::ConversionKey], budget, 0..0)?;
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.clicked.clone()));
    let is_own = |body: &Body| crew.owns(body.part(Part::ConversionKey));
    merge(
        stored,
        keys::CLICKED_PAGES,
        |record: &Record<Held>| record.state.hold,
        |_, record| {
            if is_own(&record.body) {
                clicked.push(record.time, record.body, record.state).map(drop)
            } else {
                Ok(())
            }
        },
    )?;

    let conversions = saved.iter().flat_map(|saved| &saved.conversions).filter(|(_, key)| crew.owns(key));
    let saved = Saved {
        clock: *clock,
        holds: holds.clone(),
        open: open.held(),
        clicked: clicked.held(),
        clicks: clicks.into_iter().map(renumber).collect(),
        conversions: conversions.cloned().collect(),
        early: guests(|saved| &saved.early).into_iter().map(|(_, guest)| guest.clone()).collect(),
    };
    let mut changes = Changes::default();
    open.save().and_then(|()| clicked.save()).and_then(|()| changes.pack(keys::JOIN, &saved))?;
    target.write(&mut changes)
}

/// Visits the records of several stored ledgers in one order, each with its part and its number there.
fn merge<'a, T: Serialize + DeserializeOwned, K: Ord>(
    stored: impl Iterator<Item = (&'a Arc<dyn Shelf>, Range<u64>)>,
    prefix: &'static [u8],
    order: impl Fn(&Record<T>) -> K,
    mut each: impl FnMut((usize, u64), Record<T>) -> Result<()>,
) -> Result<()> {
    let mut ledgers =
        stored.map(|(shelf, held)| Ledger::unindexed(shelf, prefix, held)).collect::<Result<Vec<_>>>()?;
    let head = |part, ledger: &mut Ledger<T>| -> Result<_> {
        ledger.held().next().map(|number| Ok(Reverse((order(ledger.get(number)?), part, number)))).transpose()
    };
    let heads = ledgers.iter_mut().enumerate().filter_map(|(part, ledger)| head(part, ledger).transpose());
    let mut heads = heads.collect::<Result<BinaryHeap<_>>>()?;
    while let Some(Reverse((_, part, number))) = heads.pop() {
        each((part, number), ledgers[part].pop()?)?;
        heads.extend(head(part, &mut ledgers[part])?);
    }
    Ok(())
}
