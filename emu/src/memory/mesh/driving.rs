//! What an operating system does with the mesh: it runs it between the cores' turns.

use super::MeshUse;
use crate::network::Stall;
use crate::time::Cycles;
use crate::{Machine, cores_in};

impl Machine {
    /// Says that the caller will let other cores run while one waits, and will [run the
    /// mesh](Self::run_mesh). Otherwise, and if stalls take no ticks, each request is carried through at
    /// once and meets no other core's.
    pub fn overlap_waits(&mut self) {
        let overlaps = self.config().stalls_take_ticks;
        self.memory.mesh.iter_mut().for_each(|mesh| mesh.overlaps = overlaps);
    }

    /// The cores that cannot run until the mesh has answered them.
    #[inline]
    pub fn waiting_cores(&self) -> u64 {
        self.memory.mesh.as_ref().filter(|mesh| mesh.overlaps).map_or(0, |mesh| mesh.waiting)
    }

    /// Runs the mesh up to `tick`, which no core that can run may be behind. Returns whether it
    /// stopped sooner, as it does when a core can run again or the mesh has [stalled](Self::stall).
    pub fn run_mesh(&mut self, tick: u64) -> bool {
        let has_stopped = self.memory.with_mesh(|memory, mesh| {
            mesh.overlaps && memory.run_mesh(mesh, tick) || mesh.stall.is_some()
        });
        self.settle_mesh_waits();
        has_stopped.unwrap_or(false)
    }

    /// Runs it until nothing is left in it, or it stalls.
    pub fn drain_mesh(&mut self) {
        self.launch_errands();
        self.memory.with_mesh(|memory, mesh| {
            while mesh.stall.is_none() && memory.run_mesh(mesh, u64::MAX) {}
            if mesh.stall.is_none() && mesh.has_business() {
                mesh.note_stall();
            }
        });
        self.settle_mesh_waits();
    }

    /// What stands in the mesh's way, if it can go no further.
    pub fn stall(&self) -> Option<&Stall> {
        self.memory.mesh.as_ref()?.stall.as_ref()
    }

    /// How the mesh has been used, on a machine that has one.
    pub fn mesh_use(&self) -> Option<MeshUse> {
        self.memory.mesh.as_ref().map(|mesh| MeshUse {
            network: mesh.network.usage(),
            memory_controllers: mesh.design.controllers.clone(),
            packet_latency: mesh.packet_latency.clone(),
            miss_latency: mesh.miss_latency.clone(),
            stall: mesh.stall.clone(),
        })
    }

    /// Starts the errands that have come up. The clocks of their cores must be right.
    #[inline(never)]
    pub(crate) fn launch_errands(&mut self) {
        if !self.memory.wait_here() {
            self.memory.with_mesh(|memory, mesh| {
                memory.file_errands(mesh);
                mesh.launch(|core| self.cores[core].clock.now.ticks);
            });
        }
        self.memory.has_errands = false;
        self.settle_mesh_waits();
    }

    /// Moves the cycles that cores have waited for the mesh to their clocks.
    fn settle_mesh_waits(&mut self) {
        let Some(mesh) = &mut self.memory.mesh else { return };
        for core in cores_in(std::mem::take(&mut mesh.unsettled)) {
            let Some(mesh) = &mut self.memory.mesh else { return };
            let cycles = std::mem::take(&mut mesh.agendas[core].unsettled);
            self.delay(core, Cycles(cycles));
        }
    }

    /// A core is about to sleep for so many `ticks`, which its errands can use.
    pub(crate) fn sleep_through_errands(&mut self, core: usize, ticks: u64) {
        if let Some(mesh) = self.memory.mesh.as_mut().filter(|mesh| mesh.waiting >> core & 1 != 0) {
            mesh.agendas[core].slept += ticks;
        }
    }
}
