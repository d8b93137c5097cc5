package keys

import "strings"

// DefaultAspectRatio is the aspect ratio that Python and Node.js use if none is given.
const DefaultAspectRatio = "16:9"

var separatorEscaper = strings.NewReplacer(`\`, `\\`, `|`, `\|`)

// ForPrompt returns one key for image prompts that differ only in case, Unicode form, or white space at their ends.
// Case can change what a question or code means, so use [Of] for those.
// In other languages, the style is empty by default, and the aspect ratio is [DefaultAspectRatio].
func ForPrompt(prompt, style, aspectRatio string) (string, error) {
	parts := []string{prompt, style, aspectRatio}
	for i, part := range parts {
		if err := checkText(part); err != nil {
			return "", invalid(err)
		}
		parts[i] = separatorEscaper.Replace(nfc(lower(strings.TrimFunc(nfc(part), isSpace))))
	}
	return digest([]byte(strings.Join(parts, "|"))), nil
}
