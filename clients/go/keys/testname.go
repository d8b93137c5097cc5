package keys

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// TestNameOptions configure [ForTestName] and [NormalizeTestName].
type TestNameOptions struct {
	// DropDigits treats digits as separators.
	DropDigits bool
}

// ForTestName returns one key for test names that say the same in different frameworks' styles.
func ForTestName(name string, opts TestNameOptions) (string, error) {
	text, err := NormalizeTestName(name, opts)
	if err != nil {
		return "", err
	}
	return digest([]byte(text)), nil
}

// NormalizeTestName reduces a test's name to its words, signs and comparisons. This is the text that [ForTestName] hashes.
func NormalizeTestName(name string, opts TestNameOptions) (string, error) {
	if err := checkText(name); err != nil {
		return "", invalid(err)
	}
	text := dropArrows(dropAngleBrackets(symbols.Replace(nfc(name))))
	var spaced strings.Builder
	start := 0
	for i := 0; i < len(text); {
		word, suffix := signAt(text, i), ""
		if word == "" {
			word, suffix = operatorAt(text, i), " "
		}
		if word == "" {
			i += runeLength(text[i:])
			continue
		}
		spaced.WriteString(splitWords(text[start:i], opts) + " " + word + suffix)
		i += len(word)
		start = i
	}
	spaced.WriteString(splitWords(text[start:], opts))

	words := strings.FieldsFunc(nfc(lower(spaced.String())), isSpace)
	for len(words) > 0 && slices.Contains(prefixes, words[0]) {
		words = words[1:]
	}
	if words = slices.DeleteFunc(words, func(word string) bool { return word == "to" }); len(words) == 0 {
		return name, nil
	}
	return strings.Join(words, " "), nil
}

// The parts of patterns. Go's own \w, \d and \s know only ASCII.
const (
	wordChars  = `\pL\pN_`
	nameStart  = `[\pL\p{Nl}\p{No}_]`
	spaceChars = `\t-\r\x1c-\x1f\x85\pZ`
	wordEnd    = `(?:[^\pL\pN]|$)`
)

var (
	prefixes = []string{"test", "it", "describe", "should"}
	symbols  = strings.NewReplacer("−", "-", "–", "-", "≤", "<=", "≥", ">=", "≠", "!=")

	typeArguments = regexp.MustCompile(`^<(/?` + nameStart + `(?:[` + wordChars + `.?\[\]-]|, *)* */?)>(?:[^\pL\pN=]|$)`)
	markupTag     = regexp.MustCompile(`^<(` + nameStart + `[^<>]*[^` + spaceChars + `<>=-])>(?:[^\pL\pN=]|$)`)
	rightArrow    = regexp.MustCompile(`^<?[-=]+>`)
	leftArrow     = regexp.MustCompile(`^(<-+)(?:[^\p{Nd}.]|$)`)
	suiteArrow    = regexp.MustCompile(`^( > )(?:should|[a-z]{2,}s) ` + nameStart)
	sign          = regexp.MustCompile(`^([-+±])(?:[$€£¥₩.]?\p{Nd}|(?:[Ii]nf(?:inity)?|[a-z])` + wordEnd + `)`)
	comparison    = regexp.MustCompile(`^(?:[<>]=?|[=!]==?)`)
)

// dropAngleBrackets turns those of `List<User>` and `<Button />` into square ones, from the inside out.
func dropAngleBrackets(text string) string {
	for {
		var out strings.Builder
		for i := 0; i < len(text); i++ {
			if text[i] != '<' {
				out.WriteByte(text[i])
				continue
			}
			inside := group(typeArguments, text[i:])
			if previous := runeBefore(text, i); inside == "" && !isAlnum(previous) && previous != '_' {
				inside = group(markupTag, text[i:])
			}
			if inside == "" {
				out.WriteByte('<')
				continue
			}
			out.WriteString("[" + inside + "]")
			i += len(inside) + 1
		}
		if out.String() == text {
			return text
		}
		text = out.String()
	}
}

// dropArrows replaces arrows, and the > of `Suite > adds an item`, by spaces.
func dropArrows(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		if arrow := arrowIn(text); arrow != "" {
			out.WriteByte(' ')
			text = text[len(arrow):]
		} else {
			out.WriteByte(text[0])
			text = text[1:]
		}
	}
	return out.String()
}

// arrowIn returns the arrow that the text starts with, if there is one.
func arrowIn(text string) string {
	if !strings.ContainsAny(text[:1], "<-= ") {
		return ""
	}
	return cmp.Or(rightArrow.FindString(text), group(leftArrow, text), group(suiteArrow, text))
}

// signAt returns the sign that starts a word at i, if there is one.
func signAt(text string, i int) string {
	if previous := runeBefore(text, i); isAlnum(previous) || strings.ContainsRune(")]+", previous) {
		return ""
	}
	return group(sign, text[i:])
}

// operatorAt returns the comparison or the plus that is a word of its own at i, if there is one.
func operatorAt(text string, i int) string {
	if text[i] != '+' {
		return comparison.FindString(text[i:])
	}
	previous := runeBefore(text, i)
	next, _ := utf8.DecodeRuneInString(text[i+1:])
	if (isAlnum(previous) && unicode.IsDigit(next)) || (previous == ' ' && next == ' ') {
		return "+"
	}
	return ""
}

// splitWords puts spaces for the punctuation, and at the humps of camel case.
func splitWords(text string, opts TestNameOptions) string {
	var out strings.Builder
	for i, r := range text {
		if !unicode.In(r, unicode.L, unicode.M, unicode.N) || (opts.DropDigits && unicode.IsDigit(r)) {
			out.WriteByte(' ')
			continue
		}
		next, _ := utf8.DecodeRuneInString(text[i+utf8.RuneLen(r):])
		if isUpper(r) && (!isUpper(runeBefore(text, i)) || isLower(next)) {
			out.WriteByte(' ')
		}
		out.WriteRune(r)
	}
	return out.String()
}

// group returns the first group of the pattern's match, or "".
func group(pattern *regexp.Regexp, text string) string {
	if match := pattern.FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

func runeBefore(text string, i int) rune {
	r, _ := utf8.DecodeLastRuneInString(text[:i])
	return r
}

func runeLength(text string) int {
	_, length := utf8.DecodeRuneInString(text)
	return length
}
