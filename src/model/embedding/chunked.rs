//! A growable array of fixed-width rows that never moves, so growing does not double its memory.

const CHUNK: usize = 4096;

/// Rows of one width, stored in chunks of a fixed size.
pub struct ChunkedRows<T> {
    chunks: Vec<Vec<T>>,
    width: usize,
    len: usize,
}

impl<T: Clone + Default> ChunkedRows<T> {
    pub fn new(width: usize) -> Self {
        Self { chunks: Vec::new(), width, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.len * self.width * size_of::<T>()
    }

    #[inline]
    pub fn get(&self, row: u32) -> &[T] {
        &self.chunks[row as usize / CHUNK][row as usize % CHUNK * self.width..][..self.width]
    }

    #[inline]
    pub fn get_mut(&mut self, row: u32) -> &mut [T] {
        &mut self.chunks[row as usize / CHUNK][row as usize % CHUNK * self.width..][..self.width]
    }

    /// Adds a row of defaults, and returns its number.
    pub fn push(&mut self) -> u32 {
        if self.len == self.chunks.len() * CHUNK {
            // Most features have few ids, so the first chunk starts small.
            self.chunks.push(Vec::with_capacity(if self.len == 0 { 0 } else { CHUNK * self.width }));
        }
        let chunk = &mut self.chunks[self.len / CHUNK];
        chunk.resize(chunk.len() + self.width, T::default());
        self.len += 1;
        self.len as u32 - 1
    }

    /// Removes the rows that `keep` does not mark, closes the gaps, and returns each old row's new number.
    pub fn retain(&mut self, keep: &[bool]) -> Vec<u32> {
        let mut kept = 0;
        let mut moving = vec![T::default(); self.width];
        let mut numbers = Vec::with_capacity(keep.len());
        for (row, keep) in (0..).zip(keep) {
            numbers.push(kept);
            if *keep && kept != row {
                moving.swap_with_slice(self.get_mut(row));
                moving.swap_with_slice(self.get_mut(kept));
            }
            kept += u32::from(*keep);
        }
        self.len = kept as usize;
        self.chunks.truncate(self.len.div_ceil(CHUNK));
        if let Some(last) = self.chunks.last_mut() {
            last.truncate(((self.len - 1) % CHUNK + 1) * self.width);
        }
        numbers
    }
}
