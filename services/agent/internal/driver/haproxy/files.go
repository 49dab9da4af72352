package haproxy

// Files implements [driver.Driver]. In the driver's own folder a service shares
// its file with others, and only its own lines are returned.
func (d *Driver) Files(serviceID string) map[string]string {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := d.files.Files(serviceID)
	if s := d.sites[serviceID]; s != nil && len(files) == 0 {
		files[d.files.Path(shelfOf(serviceID).file())] = s.text
	}
	return files
}
