package accesslog

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// standardOutput is the path that stands for it.
const standardOutput = "-"

// output is where lines go. It follows a file that is rotated, and needs no signal for that.
type output struct {
	path string
	file *os.File
	// midLine is set if a failed write ended inside a line.
	midLine bool
}

func openOutput(path string) (_ *output, err error) {
	o := &output{path: path}
	o.file, err = o.open()
	return o, err
}

func (o *output) open() (*os.File, error) {
	if o.path == standardOutput {
		// Go ends the process if a write to descriptor 1 finds its reader gone. A write to a copy only fails.
		fd, err := unix.FcntlInt(uintptr(syscall.Stdout), unix.F_DUPFD_CLOEXEC, syscall.Stderr+1)
		return os.NewFile(uintptr(fd), "standard output"), err
	}
	// Without O_NONBLOCK, opening a pipe that nobody reads would wait for ever.
	return os.OpenFile(o.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
}

// write makes one write of whole lines, so that another process can append to the same file.
func (o *output) write(lines []byte) (int, error) {
	o.followRotation()
	if o.midLine {
		if _, err := o.file.WriteString("\n"); err != nil {
			return 0, err
		}
	}
	written, err := o.file.Write(lines)
	o.midLine = written > 0 && lines[written-1] != '\n'
	return written, err
}

// followRotation opens the path again if it no longer leads to the open file. Until that works, the old file gets the lines.
func (o *output) followRotation() {
	if o.path == standardOutput {
		return
	}
	// A failed Stat gives nil, which is the same as no file.
	current, _ := os.Stat(o.path)
	if open, _ := o.file.Stat(); os.SameFile(current, open) {
		return
	}
	if file, err := o.open(); err == nil {
		o.close()
		o.file, o.midLine = file, false
	}
}

func (o *output) close() { _ = o.file.Close() }
