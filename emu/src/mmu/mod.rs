//! Address translation: page tables, TLBs, and the seams for mechanisms that stand in for either.

mod memo;
mod page_table;
mod segment;
mod tlb;
mod translator;
mod walker;

pub(crate) use memo::{Memo, Remembered};
pub(crate) use page_table::{Fence, Leaf, Scope, find_leaf, walk};
pub use page_table::{Mapping, PagingMode, Pte, Satp};
pub use segment::Segment;
pub(crate) use tlb::Tlb;
pub use translator::{Answer, MARKS, Request, Translator};
pub use walker::{Walk, Walked, Walker};
