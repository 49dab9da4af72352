package nginx

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	// maxSpoolBacklog is how far the reader may fall behind before it skips to the end.
	maxSpoolBacklog = 64 << 20
	// maxSpoolLength is the length, nearly all of it a hole, at which the file is truncated.
	maxSpoolLength = 1 << 30
)

// spool reads every line that nginx appends to a file. Truncating the file would lose what is added at that moment, so
// it punches a hole over what it has read. The hole also shows the next agent where to go on.
type spool struct {
	path string
	// file stays open, because nginx keeps writing to a file that was removed.
	file   *os.File
	offset int64
	// onLoss, if set, is told how many lines a dropped backlog had.
	onLoss func(lines int)
}

// openSpool falls back to a reader that truncates, on a file system that has no holes. onLoss may be nil.
func openSpool(path string, onLoss func(lines int)) (lineReader, error) {
	if err := createLog(path, 0o600); err != nil {
		return nil, err
	}
	probe, err := os.CreateTemp(filepath.Dir(path), "hole-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(probe.Name())
	defer probe.Close()
	if punchHole(probe, 1) != nil {
		return &outcomeLog{path: path}, nil // The other reader needs no holes.
	}
	return &spool{path: path, onLoss: onLoss}, nil
}

// punchHole zeroes a file's first bytes, and frees their blocks.
func punchHole(file *os.File, length int64) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, length)
}

func (s *spool) next() (string, error) {
	if s.file == nil {
		file, err := os.OpenFile(s.path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return "", err
		}
		s.file, s.offset = file, 0
	}
	lines, err := s.readLocked()
	// A failed Stat gives nil, which is the same as no file.
	held, _ := s.file.Stat()
	if named, _ := os.Stat(s.path); lines == "" && named != nil && !os.SameFile(held, named) {
		// nginx has made a new file, which anyone may read.
		s.close()
		err = errors.Join(err, os.Chmod(s.path, 0o600))
	}
	return lines, err
}

// readLocked lets two agents share the file while one replaces the other, so that no line is read twice.
func (s *spool) readLocked() (string, error) {
	if err := unix.Flock(int(s.file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return "", nil
	}
	defer unix.Flock(int(s.file.Fd()), unix.LOCK_UN) //nolint:errcheck // Closing the file unlocks it too.
	size, err := s.file.Seek(0, io.SeekEnd)
	if err != nil || size == s.offset {
		return "", err
	}
	if size < s.offset {
		s.offset = 0
	}
	if data, err := s.file.Seek(s.offset, unix.SEEK_DATA); err == nil {
		s.offset = data
	}
	if size-s.offset > maxSpoolBacklog {
		return "", s.dropBacklog()
	}

	added := make([]byte, min(max(size-s.offset, 0), maxSpoolRead))
	n, err := s.file.ReadAt(added, s.offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	used := bytes.LastIndexAny(added[:n], "\n\x00") + 1
	if used == 0 && n == maxSpoolRead {
		used = n
	}
	s.offset += int64(used)
	return string(bytes.TrimLeft(added[:used], "\x00")), s.free()
}

// dropBacklog empties the file, and returns an error that says so.
func (s *spool) dropBacklog() error {
	lines, block := 0, make([]byte, maxSpoolRead)
	for err := error(nil); err == nil; {
		var n int
		n, err = s.file.ReadAt(block, s.offset)
		lines, s.offset = lines+bytes.Count(block[:n], []byte("\n")), s.offset+int64(n)
	}
	if s.offset = 0; s.onLoss != nil {
		s.onLoss(lines)
	}
	return errors.Join(fmt.Errorf("%d lines of %s were dropped unread", lines, s.path), s.file.Truncate(0))
}

// free gives back the space of what has been read.
func (s *spool) free() error {
	if s.offset == 0 {
		return nil
	}
	if err := punchHole(s.file, s.offset); err != nil || s.offset < maxSpoolLength {
		return err
	}
	if size, err := s.file.Seek(0, io.SeekEnd); err != nil || size > s.offset {
		return err
	}
	s.offset = 0
	return s.file.Truncate(0)
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		s.file = nil
	}
}
