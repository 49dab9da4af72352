package nginx

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSpoolLosesNoLineAndStaysSmall(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), callLogName)
	// The two stand for an agent and the one that replaces it.
	var readers [2]lineReader
	for i := range readers {
		var err error
		if readers[i], err = openSpool(path, nil); err != nil {
			t.Fatal(err)
		}
		defer readers[i].close()
	}
	if _, ok := readers[0].(*spool); !ok {
		t.Skip("this file system has no holes")
	}
	nginx, err := os.OpenFile(path, os.O_APPEND|os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer nginx.Close()
	exchange := func(reader lineReader, added string) (string, error) {
		if _, err := nginx.WriteString(added); err != nil {
			t.Fatal(err)
		}
		return reader.next()
	}

	var written, read strings.Builder
	for i := range 100 {
		// Each write ends inside a line.
		text := fmt.Sprintf("%d\n%s", i, strings.Repeat("x", i*200))
		written.WriteString(text)
		lines, err := exchange(readers[i/3%2], text)
		if read.WriteString(lines); err != nil {
			t.Fatal(err)
		}
	}
	last, _ := exchange(readers[0], "\n")
	var stat syscall.Stat_t
	if err := syscall.Stat(path, &stat); err != nil || read.String()+last != written.String()+"\n" || stat.Blocks*512 > int64(written.Len()/4) {
		t.Errorf("of %d bytes, %d were read and %d are on disk; error %v", written.Len(), read.Len()+len(last), stat.Blocks*512, err)
	}

	if err := nginx.Truncate(maxSpoolLength); err != nil {
		t.Fatal(err)
	}
	readers[0].(*spool).offset = maxSpoolLength
	lines, err := exchange(readers[0], "long\n")
	if info, _ := nginx.Stat(); lines != "long\n" || err != nil || info.Size() != 0 {
		t.Errorf("at the greatest length, a read gave %.20q and %v, and left %d bytes", lines, err, info.Size())
	}
	if lines, _ := exchange(readers[1], "short\n"); lines != "short\n" {
		t.Errorf("after a truncation, a read gave %.20q", lines)
	}
}

func TestDroppedBacklogIsCounted(t *testing.T) {
	t.Parallel()
	path, lost := filepath.Join(t.TempDir(), callLogName), 0
	writeFile(t, path, "one\ntwo\n")
	if err := os.Truncate(path, maxSpoolBacklog+1); err != nil {
		t.Fatal(err)
	}
	reader, err := openSpool(path, func(lines int) { lost += lines })
	if err != nil {
		t.Fatal(err)
	}
	defer reader.close()
	if _, ok := reader.(*spool); !ok {
		t.Skip("this file system has no holes")
	}
	if lines, err := reader.next(); lines != "" || err == nil || lost != 2 || readFile(t, path) != "" {
		t.Errorf("a read gave %.20q and %v, and %d lines count as lost", lines, err, lost)
	}
}
