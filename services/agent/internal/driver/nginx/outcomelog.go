package nginx

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

const (
	// outcomeLogName is the file to which nginx adds a line for each proxied call.
	outcomeLogName = "outcomes.log"
	// maxOutcomeLog is the size at which the file is truncated. It also bounds one read, so under heavy load the
	// outcomes are a recent sample.
	maxOutcomeLog = 1 << 20
)

// outcomeLog reads the lines that nginx appends to a file, and keeps the file small.
//
// A buffered file costs nginx far less than one datagram for each call, and no other user of the machine can write
// to it.
type outcomeLog struct {
	path string
	// file is nil until nginx has created it. It stays open, because nginx keeps writing to a file that was
	// removed.
	file   *os.File
	offset int64
}

// createLog makes a file that nginx can append to, and that the agent can empty.
func createLog(path string, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, mode)
	if err != nil {
		return err
	}
	return file.Close()
}

// next returns the whole lines that were added since it was last called.
func (l *outcomeLog) next() (string, error) {
	if err := l.reopen(); err != nil || l.file == nil {
		return "", err
	}
	info, err := l.file.Stat()
	if err != nil {
		return "", err
	}
	if info.Size() < l.offset {
		l.offset = 0
	}
	added := make([]byte, min(info.Size()-l.offset, maxOutcomeLog))
	n, err := l.file.ReadAt(added, l.offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	lines := added[:bytes.LastIndexByte(added[:n], '\n')+1]
	l.offset += int64(len(lines))
	if info.Size() >= maxOutcomeLog {
		return string(lines), l.truncate()
	}
	return string(lines), nil
}

// reopen opens the file at the path, if that is not the open one. It discards the content, whose age is unknown.
func (l *outcomeLog) reopen() error {
	named, err := os.Stat(l.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if held, err := l.file.Stat(); err == nil && os.SameFile(held, named) {
		return nil
	}
	l.close()
	if l.file, err = os.OpenFile(l.path, os.O_RDWR, 0); err != nil {
		return err
	}
	return l.truncate()
}

// truncate never splits a line, because nginx appends whole lines.
func (l *outcomeLog) truncate() error {
	l.offset = 0
	return l.file.Truncate(0)
}

func (l *outcomeLog) close() {
	if l.file != nil {
		_ = l.file.Close()
		l.file = nil
	}
}
