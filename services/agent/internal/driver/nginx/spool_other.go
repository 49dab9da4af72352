//go:build !linux

package nginx

// openSpool returns a reader that truncates the file, and so can lose the lines that nginx adds at that moment.
func openSpool(path string, _ func(lines int)) (lineReader, error) {
	return &outcomeLog{path: path}, createLog(path, 0o600)
}
