//! The order in which the checks are factorised, and the dense fronts that this order makes.
//!
//! ```text
//! rows(front) = the checks that meet its columns ∪ its children's rows below
//! ```

use super::{ENTRY_LIMIT, WORK_LIMIT};
use crate::estimate::Failure;
use crate::estimate::lists::Lists;
use std::sync::Arc;

/// A front takes in the next column if that stores no more zeros than this.
const SPARE_ZEROS: usize = 24;
const NONE: u32 = u32::MAX;

/// A run of columns that are factorised together.
#[derive(Debug, Clone, Copy)]
pub struct Front {
    pub first: usize,
    pub width: usize,
    /// Where its columns start in the factor's storage.
    pub offset: usize,
}

#[derive(Debug, Default)]
pub struct Fronts {
    /// The check at each position of the order.
    pub order: Vec<u32>,
    pub fronts: Vec<Front>,
    /// Each front's rows after its own columns, as ascending positions.
    pub below: Lists<u32>,
    /// Where each of those rows lies in the front that takes the remainder.
    pub places_in_parent: Lists<u32>,
    /// The fronts that pass their remainder to each front, ascending.
    pub children: Lists<u32>,
    /// The front that holds each position's column.
    pub owner: Vec<u32>,
    pub storage: usize,
    pub tallest: usize,
    neighbours: Lists<u32>,
}

impl Fronts {
    /// Every clique of checks will lie within the front of its earliest member. They are shared
    /// with a system `like` this one, if they would come out the same.
    pub fn new<'a>(
        checks: usize,
        cliques: impl Iterator<Item = &'a [u32]>,
        like: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Failure> {
        let neighbours = neighbours(checks, cliques)?;
        if let Some(like) = like.filter(|like| like.neighbours == neighbours) {
            return Ok(like.clone());
        }
        let mut all =
            Self { order: postorder(&neighbours, &minimum_degree(&neighbours)?), ..Self::default() };
        all.gather(&neighbours)?;
        Ok(Arc::new(Self { neighbours, ..all }))
    }

    fn gather(&mut self, neighbours: &Lists<u32>) -> Result<(), Failure> {
        let (count, position) = (self.order.len(), inverted(&self.order));
        // Closed fronts wait, in linked lists, at the first of their rows below.
        let (mut waiting, mut next_waiting) = (vec![NONE; count], Vec::new());
        let mut seen_by = vec![NONE; count];
        let (mut rows, mut fresh) = (Vec::<u32>::new(), Vec::new());
        let (mut first, mut work) = (0, 0.0);
        let mut column = 0;
        while first < count {
            let (front, width) = (self.fronts.len() as u32, column - first);
            let mut joins = width == 0 || (column < count && seen_by[column] == front);
            if joins {
                let mut note = |row: u32| {
                    if row as usize > column && std::mem::replace(&mut seen_by[row as usize], front) != front
                    {
                        fresh.push(row);
                    }
                };
                for &check in &neighbours[self.order[column] as usize] {
                    note(position[check as usize]);
                }
                let mut child = waiting[column];
                while child != NONE {
                    for &row in &self.below[child as usize] {
                        note(row);
                    }
                    child = next_waiting[child as usize];
                }
                joins = fresh.len() * width <= SPARE_ZEROS;
            }
            if joins {
                rows.append(&mut fresh);
                self.owner.push(front);
                column += 1;
                continue;
            }
            fresh.clear();
            rows.retain(|&row| row as usize >= column);
            rows.sort_unstable();
            let height = width + rows.len();
            next_waiting
                .push(rows.first().map_or(NONE, |&row| std::mem::replace(&mut waiting[row as usize], front)));
            self.fronts.push(Front { first, width, offset: self.storage });
            self.below.push(rows.drain(..));
            self.storage += height * width;
            self.tallest = self.tallest.max(height);
            work += (height * height) as f64 * width as f64;
            if self.storage.max(height * height) > ENTRY_LIMIT || work > WORK_LIMIT {
                return Err(Failure::TooLarge);
            }
            first = column;
        }
        let parents = (0u32..)
            .zip(self.below.iter())
            .filter_map(|(front, rows)| rows.first().map(|&row| (self.owner[row as usize] as usize, front)));
        self.children = Lists::grouped(self.fronts.len(), parents);

        let (mut places, mut places_in_parent) = (vec![0; count], self.below.clone());
        for parent in 0..self.fronts.len() {
            self.locate(parent, &mut places);
            for &child in &self.children[parent] {
                for row in &mut places_in_parent.items_mut()[self.below.range(child as usize)] {
                    *row = places[*row as usize];
                }
            }
        }
        self.places_in_parent = places_in_parent;
        Ok(())
    }

    #[inline]
    pub fn height(&self, front: usize) -> usize {
        self.fronts[front].width + self.below[front].len()
    }

    /// Notes where each row of a front lies within it.
    pub fn locate(&self, front: usize, places: &mut [u32]) {
        let Front { first, width, .. } = self.fronts[front];
        for place in 0..width {
            places[first + place] = place as u32;
        }
        for (index, &row) in self.below[front].iter().enumerate() {
            places[row as usize] = (width + index) as u32;
        }
    }
}

pub fn inverted(order: &[u32]) -> Vec<u32> {
    let mut position = vec![0; order.len()];
    for (place, &item) in (0u32..).zip(order) {
        position[item as usize] = place;
    }
    position
}

/// For each check, the others that share a clique with it.
fn neighbours<'a>(checks: usize, cliques: impl Iterator<Item = &'a [u32]>) -> Result<Lists<u32>, Failure> {
    // The columns of a triangular prior nest, so most of the large cliques add nothing.
    let (mut kept, mut last_in) = (Vec::new(), vec![NONE; checks]);
    for clique in cliques.filter(|clique| clique.len() > 1) {
        let host = last_in[clique[0] as usize];
        if host == NONE || clique.iter().any(|&check| last_in[check as usize] != host) {
            for &check in clique {
                last_in[check as usize] = kept.len() as u32;
            }
            kept.push(clique);
        }
    }
    if kept.iter().map(|clique| (clique.len() as f64).powi(2)).sum::<f64>() > WORK_LIMIT {
        return Err(Failure::TooLarge);
    }
    let members =
        (0u32..).zip(&kept).flat_map(|(k, clique)| clique.iter().map(move |&check| (check as usize, k)));
    let cliques_of = Lists::grouped(checks, members);
    let (mut neighbours, mut seen_by, mut list) = (Lists::default(), vec![NONE; checks], Vec::new());
    for (check, cliques) in (0u32..).zip(cliques_of.iter()) {
        seen_by[check as usize] = check;
        for &clique in cliques {
            let others = kept[clique as usize].iter();
            list.extend(
                others.filter(|&&other| std::mem::replace(&mut seen_by[other as usize], check) != check),
            );
        }
        list.sort_unstable();
        neighbours.push(list.drain(..));
        if neighbours.items().len() > ENTRY_LIMIT {
            return Err(Failure::TooLarge);
        }
    }
    Ok(neighbours)
}

fn minimum_degree(neighbours: &Lists<u32>) -> Result<Vec<u32>, Failure> {
    let count = neighbours.len();
    if count <= 16 {
        return Ok((0..count as u32).collect());
    }
    // The diagonal changes nothing. Without it, a debug build of the crate panics on fewer edges than nodes.
    let (mut starts, mut entries) = (vec![0], Vec::with_capacity(neighbours.items().len() + count));
    for (check, list) in (0u32..).zip(neighbours.iter()) {
        let (before, after) = list.split_at(list.iter().take_while(|&&other| other < check).count());
        entries.extend(before.iter().chain([&check]).chain(after));
        starts.push(entries.len() as u32);
    }
    let ordered = amd::order(count as u32, &starts, &entries, &amd::Control::default());
    ordered.map(|(order, ..)| order).map_err(|_| Failure::TooLarge)
}

/// An equivalent order in which every subtree of the elimination tree is one run.
fn postorder(neighbours: &Lists<u32>, order: &[u32]) -> Vec<u32> {
    let (count, position) = (order.len(), inverted(order));
    let (mut parent, mut ancestor) = (vec![NONE; count], vec![NONE; count]);
    for (column, &check) in (0u32..).zip(order) {
        for &neighbour in &neighbours[check as usize] {
            let mut node = position[neighbour as usize];
            while node < column {
                let above = std::mem::replace(&mut ancestor[node as usize], column);
                if above == NONE {
                    parent[node as usize] = column;
                }
                node = above;
            }
        }
    }
    let mut sizes = vec![1u32; count + 1];
    let above = |node: usize| (parent[node] as usize).min(count);
    for node in 0..count {
        sizes[above(node)] += sizes[node];
    }
    // Each node's subtree ends where the room left in its parent's ends.
    let mut room_ends = vec![count as u32; count + 1];
    let mut result = vec![0; count];
    for node in (0..count).rev() {
        room_ends[node] = room_ends[above(node)] - 1;
        room_ends[above(node)] -= sizes[node];
        result[room_ends[node] as usize] = order[node];
    }
    result
}
