package nginx

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// tableLine spells a socket as the kernel does.
func tableLine(local, remote netip.AddrPort, state string, inode uint64) string {
	spell := func(endpoint netip.AddrPort) string {
		var text strings.Builder
		for word := range slices.Chunk(endpoint.Addr().AsSlice(), 4) {
			fmt.Fprintf(&text, "%08X", binary.NativeEndian.Uint32(word))
		}
		return fmt.Sprintf("%s:%04X", &text, endpoint.Port())
	}
	return fmt.Sprintf("   0: %s %s %s 00000000:00000000 00:00000000 00000000  1000 0 %d 1\n", spell(local), spell(remote), state, inode)
}

// After any other lines, either the table is refused or a client's connection is read as it was written.
func FuzzTCPTable(f *testing.F) {
	f.Add("  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode\n", []byte{10, 0, 0, 1}, uint16(80))
	f.Add("0: 0100007F:1F40 00000000:0000 0A 0:0 0:0 0 0 0 12 1\n", netip.MustParseAddr("::ffff:10.0.0.1").AsSlice(), uint16(1))
	f.Add("0: 7F:1F40 :0 01 0:0 0:0 0 0 0 x", netip.IPv6Loopback().AsSlice(), uint16(0))
	f.Fuzz(func(t *testing.T, others string, address []byte, port uint16) {
		ip, ok := netip.AddrFromSlice(address)
		if !ok {
			t.Skip("the bytes are not an IP address")
		}
		const inode = math.MaxUint64
		local, client := netip.MustParseAddrPort("127.0.0.1:8000"), netip.AddrPortFrom(ip, port)
		ours := tableLine(local, client, "01", inode) + tableLine(netip.MustParseAddrPort("[::]:8000"), client, "0A", 1)
		_, othersErr := parseTCPTable(others)
		table, err := parseTCPTable(others + "\n" + ours)
		want := socket{accepted: true, localPort: local.Port(), remote: netip.AddrPortFrom(ip.Unmap(), port)}
		if (err != nil) != (othersErr != nil) || err == nil && table[inode] != want {
			t.Errorf("got %+v, %v; want %+v, %v", table[inode], err, want, othersErr)
		}
	})
}
