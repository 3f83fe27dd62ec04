//go:build unix

package testbed

import "syscall"

// Pause freezes the process, as a suspended machine would, until resume is called.
func (p *Process) Pause() (resume func()) {
	_ = p.cmd.Process.Signal(syscall.SIGSTOP) // it may have ended already
	return func() { _ = p.cmd.Process.Signal(syscall.SIGCONT) }
}
