package template

import (
	"fmt"
	"strings"
	"time"
)

// CheckDateFormat returns an error unless formatTimestamp can follow the pattern.
func CheckDateFormat(pattern string) error {
	_, err := formatDate(time.Time{}, pattern)
	return err
}

// formatDate follows a pattern of Java's SimpleDateFormat, with English names.
func formatDate(t time.Time, pattern string) (string, error) {
	var out strings.Builder
	quoted := false
	for rest := pattern; rest != ""; {
		c, width := rest[0], 1
		switch {
		case strings.HasPrefix(rest, "''"):
			out.WriteByte(c)
			width = 2
		case c == '\'':
			quoted = !quoted
		case !quoted && ('a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'):
			width = len(rest) - len(strings.TrimLeft(rest, rest[:1]))
			part, ok := dateField(t, c, width)
			if !ok {
				return "", fmt.Errorf("the date pattern %q has the unsupported letter %q", pattern, c)
			}
			out.WriteString(part)
		default:
			out.WriteByte(c)
		}
		rest = rest[width:]
	}
	if quoted {
		return "", fmt.Errorf("the date pattern %q has an unclosed quote", pattern)
	}
	return out.String(), nil
}

func dateField(t time.Time, letter byte, width int) (string, bool) {
	// byWidth picks a layout. The last one stands for every greater width.
	byWidth := func(layouts ...string) (string, bool) { return t.Format(layouts[min(width, len(layouts))-1]), true }
	switch letter {
	case 'G':
		return "AD", true
	case 'M', 'L':
		return byWidth("1", "01", "Jan", "January")
	case 'E':
		return byWidth("Mon", "Mon", "Mon", "Monday")
	case 'a':
		return byWidth("PM")
	case 'z':
		return byWidth("MST")
	case 'Z':
		return byWidth("-0700")
	case 'X':
		return byWidth("Z07", "Z0700", "Z07:00")
	}
	weekYear, week := t.ISOWeek()
	n, ok := map[byte]int{
		'y': t.Year(), 'Y': weekYear, 'w': week, 'D': t.YearDay(), 'd': t.Day(),
		'F': (t.Day() + 6) / 7, 'u': (int(t.Weekday())+6)%7 + 1,
		'H': t.Hour(), 'k': (t.Hour()+23)%24 + 1, 'K': t.Hour() % 12, 'h': (t.Hour()+11)%12 + 1,
		'm': t.Minute(), 's': t.Second(), 'S': t.Nanosecond() / int(time.Millisecond),
	}[letter]
	if (letter == 'y' || letter == 'Y') && width == 2 {
		n %= 100
	}
	return fmt.Sprintf("%0*d", width, n), ok
}
