package textfile

import (
	"fmt"
	"io"
	"os"
)

// Read reads a file of at most so many bytes, which must be whole MiB. It refuses a larger one without reading it all.
func Read(path string, most int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > most {
		return nil, tooLarge(path, most)
	}
	return ReadFrom(path, file, most)
}

// ReadFrom is [Read] for a stream, which errors call by the name.
func ReadFrom(name string, from io.Reader, most int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(from, most+1))
	if int64(len(data)) > most {
		return nil, tooLarge(name, most)
	}
	return data, err
}

func tooLarge(name string, most int64) error {
	return fmt.Errorf("%s: it is larger than the limit of %d MiB", name, most>>20)
}
