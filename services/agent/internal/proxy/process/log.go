package process

import (
	"errors"
	"io"
	"os"
	"path/filepath"
)

const (
	logName    = "error.log"
	maxLogSize = 8 << 20
)

// Log is the file that takes a proxy's output.
type Log struct {
	file *os.File
	// read is the offset at which Next continues.
	read int64
}

func openLog(dir string) (*Log, error) {
	file, err := os.OpenFile(filepath.Join(dir, logName), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	log := &Log{file: file}
	log.Skip()
	return log, nil
}

// Skip makes Next leave out all that has been written so far.
func (l *Log) Skip() {
	if info, err := l.file.Stat(); err == nil {
		l.read = info.Size()
	}
}

// Next returns what was written since it or Skip was last called.
func (l *Log) Next() string {
	output, _ := io.ReadAll(io.NewSectionReader(l.file, l.read, maxLogSize))
	l.read += int64(len(output))
	return string(output)
}

// rotate moves a large log's content to error.log.1, replacing that file.
func (l *Log) rotate() error {
	info, err := l.file.Stat()
	if err != nil || info.Size() < maxLogSize {
		return err
	}
	older, err := os.OpenFile(l.file.Name()+".1", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(older, io.NewSectionReader(l.file, 0, info.Size()))
	l.read = 0
	return errors.Join(err, older.Close(), l.file.Truncate(0))
}
