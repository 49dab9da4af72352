package nginx

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// A line offers its call once, gives each try an address of its own, and makes a success only of an answer.
func FuzzAccessLogLine(f *testing.F) {
	for _, line := range []string{
		"app\t127.0.0.1:80\t200\t0.001\t0.002\t78\n", "app\t[::1]:1, [::1]:2 : 10.0.0.1:3\t502, 504 : 200\t-, - : 0.000\t0.0, 4.0 : 0.1\n",
		"app\t127.0.0.1:80\t-\t-\t1.500\n", "-\t-\t-\t-\t-\n", "app\ta\t200\t-\t0.001\n", "app\ta\t000\t-1\t-1\n",
	} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		block, tries := parseCall(line, nil)
		if len(tries) == 0 {
			return
		}
		fields := strings.Split(line, "\t")
		statuses, headerTimes := tryList(fields[2]), tryList(fields[3])
		for i, try := range tries {
			if block != fields[0] || try.Extra != (i > 0) || try.Latency < 0 {
				t.Errorf("try %d of %q is %+v", i, block, try)
			}
			var status int
			_, _ = fmt.Sscanf(statuses.next(), "%d", &status)
			headerTime := headerTimes.next()
			if try.Outcome == health.Success && (status < 100 || status >= 400 || headerTime == "-") {
				t.Errorf("try %d is a success", i)
			}
		}
	})
}

// The reasons for a failure are whole lines of that one process, and more output never takes one back.
func FuzzErrorLog(f *testing.F) {
	f.Add("2024/03/03 [emerg] 7#7: bind() to :80 failed (98: Address already in use)\n", "[emerg] 7#7: still could not bind()\n")
	f.Add("[emerg] 77#77: another's\n[emerg] 7#7: cut sho", "rt\n")
	f.Fuzz(func(t *testing.T, output, more string) {
		messages, final := emergMessages(output, 7)
		if (messages != "" || final) && !strings.Contains(output[:strings.LastIndexByte(output, '\n')+1], "[emerg] 7#") {
			t.Errorf("got %q, %v", messages, final)
		}
		if later, laterFinal := emergMessages(output+more, 7); !strings.HasPrefix(later, messages) || final && !laterFinal {
			t.Errorf("got %q, %v, and then %q, %v", messages, final, later, laterFinal)
		}
	})
}
